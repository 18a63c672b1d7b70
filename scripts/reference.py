"""Write docs/reference.md, and the keywords' descriptions in dgm_tomo/api.py, from the source.

Run it after changing an option or a public docstring. A test fails while either file is out of date.
"""

import dataclasses
import enum
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import click

import dgm_tomo
from dgm_tomo import api
from dgm_tomo.cli.main import command
from dgm_tomo.flags import GroupedCommand
from dgm_tomo.options import DECLARED, Scope, help_of, names_in

ROOT = Path(__file__).parents[1]
_KEYWORDS = re.compile(r'(    Other Parameters\n    -+\n).*?(    """)', re.DOTALL)
_OPENING = """# Reference

Every command, flag and public name. What is not on this page is private, and may change.
`scripts/reference.py` makes this page from the source.
"""


def api_source() -> str:
    """dgm_tomo/api.py, with each function's keywords described as their declarations are."""

    def described(name: str) -> str:
        text = f"{help_of(name)} {DECLARED[name].in_python}"
        return (
            f"    {name}\n"
            + textwrap.indent(textwrap.fill(text, 102, break_on_hyphens=False), " " * 8)
            + "\n"
        )

    sections = iter("".join(map(described, names)) for names in (names_in(Scope.SOLVING), DECLARED))
    source = (ROOT / "dgm_tomo/api.py").read_text(encoding="utf-8")
    return _KEYWORDS.sub(lambda match: match[1] + next(sections) + match[2], source)


def reference_page() -> str:
    parts = [
        _OPENING,
        "## Commands\n",
        *map(_command, command.commands.values()),
        "## Flags and keywords\n",
        _flags(),
    ]
    for module in dgm_tomo, dgm_tomo.prepare, dgm_tomo.plugins:
        things = [getattr(module, name) for name in module.__all__]
        parts += [
            f"## {module.__name__}\n",
            *map(_entry, sorted(filter(callable, things), key=inspect.isclass)),
        ]
    return "\n".join(parts)


def _command(own: click.Command) -> str:
    arguments = [flag.human_readable_name for flag in own.params if isinstance(flag, click.Argument)]
    text, _, examples = inspect.cleandoc(own.help or "").partition("\b\nExamples:\n")
    shown = f"\n```sh\n{textwrap.dedent(examples)}\n```\n" if examples else ""
    return f"### {' '.join(['dgm-tomo', str(own.name), *arguments])}\n\n{text.strip()}\n{shown}"


def _flags() -> str:
    reconstruct = command.commands["reconstruct"]
    assert isinstance(reconstruct, GroupedCommand)
    not_inspected = ", ".join(
        f"`--{name.replace('_', '-')}`" for name in names_in(Scope.OUTPUT, Scope.RUN) if name != "like"
    )
    opening = (
        "Each flag is also a keyword of `reconstruct_file`, with underscores for hyphens. Those with a "
        "tick are "
        f"keywords of `reconstruct` too. `inspect` takes all but `-o`, {not_inspected}."
    )
    lines = [textwrap.fill(opening, 110, break_on_hyphens=False)]
    for title, rows in reconstruct.grouped(click.Context(reconstruct)).items():
        lines += ["", f"### {title}", "", "| Flag | Arrays | Meaning |", "|---|---|---|"]
        for flag, text in rows:
            declared = DECLARED.get(flag.split()[0].lstrip("-").replace("-", "_"))
            tick = "✓" if declared and declared.scope is Scope.SOLVING else ""
            more = f" *In Python:* {declared.in_python}" if declared and declared.in_python else ""
            lines.append(
                "| "
                + " | ".join(cell.replace("|", "\\|") for cell in (f"`{flag}`", tick, text + more))
                + " |"
            )
    return "\n".join(lines) + "\n"


def _entry(thing: Any) -> str:
    text = inspect.cleandoc(thing.__doc__).partition("\nOther Parameters")[0]
    method = (
        f"\n{_entry(thing.save).replace('### ', f'### {thing.__name__}.', 1)}"
        if hasattr(thing, "save")
        else ""
    )
    return f"### {thing.__name__}\n\n{_usage(thing)}{_as_markdown(text)}\n{method}"


def _usage(thing: Any) -> str:
    """How a function or class is called, or what a result holds."""
    if inspect.isclass(thing) and issubclass(thing, enum.Enum):
        return "One of " + ", ".join(f"`{member.value}`" for member in thing) + ".\n\n"
    if inspect.isclass(thing) and not dataclasses.is_dataclass(thing):
        return ""
    shown = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(thing).parameters.items()
        if name != "self"
        if thing.__module__ != api.__name__
        or parameter.kind != parameter.KEYWORD_ONLY
        or name not in DECLARED
    ]
    call = f"{thing.__name__}{inspect.Signature(shown)}".replace("**unknown", "**options")
    return f"```python\n{textwrap.fill(call, 110, subsequent_indent='    ')}\n```\n\n"


def _as_markdown(docstring: str) -> str:
    """NumPy's sections as lists."""
    text = re.sub(r"^(\w+)\n-+\n", r"\1:\n\n", docstring, flags=re.MULTILINE)
    text = re.sub(r"^(\S.*)\n    (?=\S)", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^    ", "  ", text, flags=re.MULTILINE).strip()


if __name__ == "__main__":
    (ROOT / "dgm_tomo/api.py").write_text(api_source(), encoding="utf-8")
    (ROOT / "docs/reference.md").write_text(reference_page(), encoding="utf-8")
