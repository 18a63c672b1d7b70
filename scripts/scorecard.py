"""Measure the project's targets, and print each as met or missed. The targets are in targets/."""

import argparse
import dataclasses
import importlib
import json
import os
import platform
import re
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path

import joblib
import psutil
from common import IDEAL_SWITCH, table
from targets import EXTRA_SECTIONS, SECTIONS, Line, targets_in

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
START, END = "<!-- scorecard: start -->", "<!-- scorecard: end -->"


def measure(section: str) -> Iterator[Line]:
    """The lines of one section. A target that raises an error gives a failed line, and the rest still run."""
    module = importlib.import_module(f"targets.{section.replace('-', '_')}")
    for function in targets_in(module):
        try:
            yield from function()
        except Exception as error:
            traceback.print_exc()
            yield Line(function.__name__, None, detail=repr(error))


def printed(line: Line, earlier: Line | None) -> str:
    text = f"  {line.verdict:6} {line.measured:>12}  {line.bound:18} {line.name}"
    if line.detail:
        text += f" ({line.detail})"
    if earlier:
        change = f", {earlier.verdict}" if earlier.verdict != line.verdict else ""
        text += f" [was {earlier.measured}{change}]"
    return f"{text}\n\n{line.table}\n" if line.table else text


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor, memory = model[1] if model else platform.machine(), psutil.virtual_memory().total / 2**30
    software = f"{platform.system()}, Python {platform.python_version()}"
    return f"{processor}, {joblib.cpu_count()} cores, {memory:.0f} GiB, {software}"


def write_table(results: dict[str, list[Line]]) -> None:
    """Replace those sections' results between the two markers of the benchmarks page, and keep the others."""
    head, old, tail = re.split(f"{START}|{END}", PAGE.read_text(encoding="utf-8"))
    texts = dict(re.findall(r"^### Results: `(\S+)`\n+(.*?)\s*(?=^###|\Z)", old, re.MULTILINE | re.DOTALL))
    for section, lines in results.items():
        cells = ([line.name, line.bound, line.measured, line.verdict, line.detail] for line in lines)
        tables = [
            table("Target | Bound | Measured | Result | Detail", cells),
            *(line.table for line in lines),
        ]
        texts[section] = "\n\n".join([f"Measured on: {hardware()}.", *filter(None, tables)])
    parts = [f"### Results: `{name}`\n\n{texts[name]}" for name in SECTIONS + EXTRA_SECTIONS if name in texts]
    PAGE.write_text("\n\n".join([head + START, *parts, END + tail]), encoding="utf-8")


def save(path: Path, results: dict[str, list[Line]]) -> None:
    sections = {section: list(map(dataclasses.asdict, lines)) for section, lines in results.items()}
    path.write_text(json.dumps({"hardware": hardware(), "sections": sections}, indent=1))


def load(path: Path) -> dict[str, dict[str, Line]]:
    """A saved run's lines, by section and name."""
    sections = json.loads(path.read_text())["sections"]
    return {section: {line["name"]: Line(**line) for line in lines} for section, lines in sections.items()}


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    every = SECTIONS + EXTRA_SECTIONS
    parser.add_argument("sections", nargs="*", default=SECTIONS, help=f"any of {', '.join(every)}")
    parser.add_argument("--all", action="store_true", help=f"also run {', '.join(EXTRA_SECTIONS)}")
    parser.add_argument(
        "--ideal", action="store_true", help="simulate an instrument that only counts photons"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the figures")
    parser.add_argument("--compare", type=Path, metavar="FILE", help="show saved figures beside the new ones")
    parser.add_argument("--write", action="store_true", help="rewrite their results in docs/benchmarks.md")
    options = parser.parse_args(arguments)
    if unknown := set(options.sections) - set(every):
        parser.error(f"no section {', '.join(sorted(unknown))}: choose from {', '.join(every)}")
    if options.all:
        options.sections = every
    if options.write and options.ideal:
        parser.error("the table is for the ordinary instrument, so --write cannot go with --ideal")
    return options


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status: 1 if a measurement failed, or if a target met in the compared run is no longer met."""
    options = parse(arguments)
    if options.ideal:
        os.environ[IDEAL_SWITCH] = "1"
    earlier = load(options.compare) if options.compare else {}
    results: dict[str, list[Line]] = {}
    lost: list[str] = []
    print(hardware())
    for section in options.sections:
        print(f"\n{section}", flush=True)
        start, before = time.perf_counter(), earlier.get(section, {})
        results[section] = []
        for line in measure(section):
            print(printed(line, before.get(line.name)), flush=True)
            results[section].append(line)
        print(f"  {section} took {time.perf_counter() - start:.0f} s")
        met = {line.name for line in results[section] if line.verdict == "met"}
        lost += [name for name, line in before.items() if line.verdict == "met" and name not in met]
        if options.json:  # after each section, so that an interrupted run keeps its figures
            save(options.json, results)

    verdicts = [line.verdict for lines in results.values() for line in lines]
    print("\n" + ", ".join(f"{verdicts.count(word)} {word}" for word in ("met", "missed", "failed")))
    for name in lost:
        print(f"No longer met: {name}")
    if options.write:
        write_table(results)
    return int("failed" in verdicts or bool(lost))


if __name__ == "__main__":
    sys.exit(main())
