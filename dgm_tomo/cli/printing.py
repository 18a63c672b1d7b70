"""Messages, the progress bar and the summary."""

import contextlib
import logging
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from ..errors import DgmWarning


def error(message: str, status: int) -> int:
    click.echo(f"Error: {' '.join(message.split())}", err=True)
    return status


def warning(message: object, *_: object, **__: object) -> None:
    click.echo(f"Warning: {message}", err=True)


@contextlib.contextmanager
def library_messages() -> Iterator[None]:
    """Print what the library logs and warns, as plain lines."""
    log, handler = logging.getLogger("dgm_tomo"), logging.StreamHandler(sys.stdout)
    level, log.propagate = log.level, False
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings(action="always", category=DgmWarning):
            warnings.showwarning = warning
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = True


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """Appears with the first report, so that an early error stands alone."""
    from tqdm import tqdm

    bar = None

    def progress(done: int, total: int) -> None:
        nonlocal bar
        if bar is None:
            # A log file gets a line now and then rather than ten a second.
            interval = 0.1 if sys.stderr.isatty() else 30
            bar = tqdm(total=total, initial=done, unit="slice", mininterval=interval, maxinterval=60)
        bar.update(done - bar.n)
        if done == total:
            bar.close()

    try:
        yield progress
    finally:
        if bar is not None:
            bar.close()


def summary(report: dict[str, Any], output: Path, seconds: float) -> None:
    from ..job.destination import Destination

    def span(name: str, style: str) -> str:
        values = [record[name] for record in report["slices"] if record[name] is not None]
        ends = [format(end(values), style) for end in (min, max)] if values else ["not measured"]
        return " to ".join(dict.fromkeys(ends))

    reasons = Counter(record["stop_reason"] for record in report["slices"])
    truncated = sum(record["truncated"] for record in report["slices"])
    fixed = report["settings"]["support"] is not None
    grid = "on the mask's grid, which may not grow" if fixed else "solved on a wider grid"
    lines = {
        "stopped by": ", ".join(f"{reason} ({count})" for reason, count in reasons.items()),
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
    beside = Destination(output).report.stem
    lines["wrote"] = f"{output}, with {beside}.json and {beside}.png, in {seconds:.1f} s"
    click.echo("\n".join(f"{name:<17} {text}" for name, text in lines.items()))
