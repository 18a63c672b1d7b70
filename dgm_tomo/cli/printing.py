"""Messages and the summary."""

import contextlib
import logging
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import click

from ..errors import DgmWarning

_WHY = {
    "discrepancy": "the image fits the views as closely as their noise warrants",
    "held-out": "more steps would have predicted held-out views worse",
    "iterations": "it took the number of steps that you gave",
    "stalled": "the fit could not get down to the noise level",
    "max-iterations": "the cap on the steps came first, so the image is unfinished",
}


def error(message: str, status: int) -> int:
    click.echo(f"Error: {' '.join(message.split())}", err=True)
    return status


def warning(message: object) -> None:
    click.echo(f"Warning: {message}", err=True)


@contextlib.contextmanager
def library_messages() -> Iterator[None]:
    """Print what the library logs and warns, as plain lines. Others' warnings are not called ours."""
    log, handler = logging.getLogger("dgm_tomo"), logging.StreamHandler(sys.stdout)
    level, log.propagate, as_usual = log.level, False, warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *more: Any) -> None:
        if issubclass(category, DgmWarning):
            warning(message)
        elif not issubclass(category, DeprecationWarning | PendingDeprecationWarning | FutureWarning):
            as_usual(message, category, *more)

    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings(action="always", category=DgmWarning):
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = True


def labelled(lines: dict[str, str]) -> None:
    click.echo("\n".join(f"{name:<17} {text}" for name, text in lines.items()))


def summary(report: dict[str, Any], output: str, seconds: float) -> None:
    def span(name: str, style: str) -> str:
        values = [record[name] for record in report["slices"] if record[name] is not None]
        ends = [format(end(values), style) for end in (min, max)] if values else ["not measured"]
        return " to ".join(dict.fromkeys(ends))

    reasons = Counter(record["stop_reason"] for record in report["slices"])
    truncated = sum(record["truncated"] for record in report["slices"])
    fixed = report["settings"]["support"] is not None
    grid = "on the mask's grid, which may not grow" if fixed else "solved on a wider grid"
    lines = {
        "stopped by": "; ".join(f"{reason} ({count}): {_WHY[reason]}" for reason, count in reasons.items()),
        "iterations": span("iterations", "d"),
        "noise level": span("noise_level", ".3g"),
        "measured noise": span("measured_noise", ".3g"),
        **({"truncated slices": f"{truncated}, {grid}"} if truncated else {}),
    }
    if report.get("range"):
        low, high = report["range"]
        lines[report["dtype"]] = (
            f"stands for {low:.6g} to {high:.6g}; {100 * report['clipped']:.3g}% of the voxels are clipped"
        )
    labelled(lines | {"wrote": written(output, seconds)})


def written(output: str, seconds: float) -> str:
    from ..job.destination import Destination

    beside = Destination(output).report.stem
    return f"{output}, with {beside}.json and {beside}.png, in {seconds:.1f} s"
