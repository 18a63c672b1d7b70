"""The scorecard's targets, one file to a section.

To add a target, write a function in its section's file that yields one `Line` or more:

    @target
    def start_up() -> Iterator[Line]:
        yield Line("`dgm-tomo --help`", seconds_for_help(), "s", at_most=0.5)

To add a section, add its file, and its name to `SECTIONS`. A bound is what the project aims at: it is never
moved to suit a measurement.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType

SECTIONS = [
    "quality",
    "stop",
    "detector",
    "faults",
    "stored-faults",
    "false-alarms",
    "code-size",
    "speed",
    "cone",
    "memory",
]
# These run only when named, or with --all, so that a usual run takes about 50 minutes.
EXTRA_SECTIONS = ["orbits", "backends", "known", "measured", "projectors", "variants", "wide-stack"]


@dataclass(frozen=True)
class Line:
    """One measured figure and its bound. Without a bound it is only reported; without a value it failed.

    `name` identifies the line between runs, so anything else that was measured belongs in `detail`.
    A `table`, in Markdown, is shown below the line.
    """

    name: str
    value: float | None
    unit: str = ""
    at_most: float | None = None
    at_least: float | None = None
    detail: str = ""
    decimals: int = 2
    table: str = ""

    def __post_init__(self) -> None:
        if self.value is not None:  # JSON cannot hold NumPy's numbers
            object.__setattr__(self, "value", float(self.value))

    @property
    def verdict(self) -> str:
        if self.value is None:
            return "failed"
        if self.at_most is not None:
            return "met" if self.value <= self.at_most else "missed"
        if self.at_least is not None:
            return "met" if self.value >= self.at_least else "missed"
        return ""

    @property
    def bound(self) -> str:
        if self.at_most is not None:
            return f"≤ {self.at_most:g} {self.unit}".strip()
        if self.at_least is not None:
            return f"≥ {self.at_least:g} {self.unit}".strip()
        return ""

    @property
    def measured(self) -> str:
        return "" if self.value is None else f"{self.value:z.{self.decimals}f} {self.unit}".strip()


def count(name: str, findings: Mapping[str, set[str]], at_most: float | None = None) -> Line:
    """A line that counts the cases with any finding, and lists them."""
    cases = [f"{case}: {', '.join(sorted(own))}" for case, own in findings.items() if own]
    return Line(name, len(cases), at_most=at_most, detail="; ".join(cases), decimals=0)


Target = Callable[[], Iterator[Line]]
_TARGETS: list[Target] = []


def target(function: Target) -> Target:
    """A decorator that puts a function on the scorecard, in the section of its file."""
    _TARGETS.append(function)
    return function


def targets_in(module: ModuleType) -> list[Target]:
    return [function for function in _TARGETS if function.__module__ == module.__name__]
