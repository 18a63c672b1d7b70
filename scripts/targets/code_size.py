"""The size of dgm_tomo/correct. Each tuned number is a chance to fit our own scans and no others."""

import ast
from collections.abc import Iterator
from pathlib import Path

from . import Line, target

FOLDER = Path(__file__).parents[2] / "dgm_tomo" / "correct"
_GUARD = 1e-8  # a number this small only keeps a division or a logarithm finite


def tuned_numbers(source: str) -> tuple[int, int]:
    """How many of a module's constants hold a number, and how many fractions but ½ stand elsewhere in it."""
    named = inline = 0
    for statement in ast.parse(source).body:
        nodes = list(ast.walk(statement))
        numbers = [n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, int | float)]
        if not isinstance(statement, ast.Assign | ast.AnnAssign):
            inline += sum(number % 1 != 0 and number != 0.5 and number > _GUARD for number in numbers)
        elif not all(isinstance(number, bool) for number in numbers):
            named += sum(isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store) for n in nodes)
    return named, inline


@target
def corrections() -> Iterator[Line]:
    sources = [path.read_text(encoding="utf-8") for path in FOLDER.rglob("*.py")]
    named, inline = map(sum, zip(*map(tuned_numbers, sources), strict=True))
    detail = f"{named} named, {inline} inline"
    yield Line("Tuned numbers in `correct/`", named + inline, at_most=95, detail=detail, decimals=0)
    lines = sum(len(source.splitlines()) for source in sources)
    yield Line("Lines in `correct/`", lines, at_most=2678, decimals=0)
