"""The scorecard's runner, on a made-up section."""

import importlib
import sys
import types
from pathlib import Path

import pytest


@pytest.fixture
def scorecard(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return importlib.import_module("scorecard")


def test_verdicts_are_printed_compared_and_written(scorecard, monkeypatch, tmp_path, capsys):
    Line, losses = scorecard.Line, [1.0, 1.25]

    def lines():
        yield Line("loss", losses.pop(0), "dB", at_most=1)
        yield Line("slow", 7, at_most=5)
        yield Line("gain", 3, at_least=2)
        yield Line("lead", 1, at_least=2)
        yield Line("undefined", float("nan"), at_most=1)
        yield Line("seconds", 12)

    def broken():
        raise ValueError("no data")

    targets, page, saved = [lines], tmp_path / "page.md", str(tmp_path / "run.json")
    page.write_text(f"before\n{scorecard.START}\nold\n{scorecard.END}\nafter\n")
    monkeypatch.setitem(sys.modules, "targets.toy", types.ModuleType("targets.toy"))
    monkeypatch.setattr(scorecard, "SECTIONS", ["toy"])
    monkeypatch.setattr(scorecard, "targets_in", lambda module: targets)
    monkeypatch.setattr(scorecard, "PAGE", page)

    def printed():
        return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]

    assert scorecard.main(["--json", saved, "--write"]) == 0
    assert printed()[3:9] == [
        "met 1.00 dB ≤ 1 dB loss",
        "missed 7.00 ≤ 5 slow",
        "met 3.00 ≥ 2 gain",
        "missed 1.00 ≥ 2 lead",
        "missed nan ≤ 1 undefined",
        "12.00 seconds",
    ]
    text = page.read_text(encoding="utf-8")
    assert text.startswith("before\n") and text.endswith("\nafter\n") and "\nold\n" not in text
    assert "| slow | ≤ 5 | 7.00 | missed |" in text

    targets.insert(0, broken)
    assert scorecard.main(["toy", "--compare", saved]) == 1
    output = printed()
    assert "missed 1.25 dB ≤ 1 dB loss [was 1.00 dB, met]" in output
    assert output[-2:] == ["1 met, 4 missed, 1 failed", "No longer met: loss"]
