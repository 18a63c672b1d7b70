"""The scorecard: its runner, on a made-up section, and what its targets share."""

import dataclasses
import importlib
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import phantoms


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
    results = "### Results: `toy`\nold\n### Results: `known`\nkept"
    page.write_text(f"before\n{scorecard.START}\n{results}\n{scorecard.END}\nafter\n")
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
    assert "| slow | ≤ 5 | 7.00 | missed |" in text and "### Results: `known`\n\nkept\n" in text

    targets.insert(0, broken)
    assert scorecard.main(["toy", "--compare", saved]) == 1
    output = printed()
    assert "missed 1.25 dB ≤ 1 dB loss [was 1.00 dB, met]" in output
    assert output[-2:] == ["1 met, 4 missed, 1 failed", "No longer met: loss"]


def test_benchmarks_use_a_real_instrument_unless_told_otherwise(scorecard, monkeypatch):
    common = importlib.import_module("common")
    case, exact = common.Case("foam", 32, 20, 1e4), common.exact("foam", 32, 20)[1]
    monkeypatch.setenv(common.IDEAL_SWITCH, "")
    assert np.array_equal(case.sinogram(), phantoms.Instrument().measured(exact, 1e4, seed=5))
    scorecard.main(["code-size", "--ideal"])
    assert np.array_equal(case.repeated(3)[2], phantoms.photon_noise(exact, 1e4, seed=2))


def test_tuned_numbers_are_named_constants_and_inline_fractions(scorecard):
    source = "A, B = 3, 0.2\nNAME = 'x'\ndef f(x): return 0.3 * x[4] + 0.5 + 2.0 / max(x, 1e-12) - 1.5"
    assert importlib.import_module("targets.code_size").tuned_numbers(source) == (2, 2)


@pytest.mark.filterwarnings("ignore::dgm_tomo.DgmWarning")
def test_a_run_gives_the_codes_of_its_warnings_and_a_verdict(scorecard):
    faults, raw_scans = (importlib.import_module(name) for name in ("targets.faults", "raw_scans"))
    setup = raw_scans.Setup("rod", 48, 60, rows=1, instrument=phantoms.IDEAL)
    found = raw_scans.outcome(setup, {"zingers": 0.01}, "none").found
    assert "uncorrected-zingers" in found.codes and not found.corrections

    zingers, helix = (faults.Fault(name, name, 1, {}) for name in ("zingers", "helix"))
    right, wrong = (faults.Verdict(fault, 5, found, found.causes - {"zingers"}) for fault in (zingers, helix))
    assert right.answered and not right.confused_with
    assert not wrong.answered and wrong.confused_with == {"zingers"}
    either = dataclasses.replace(found, codes={"helix-or-lean", "poor-fit"})
    assert either.names("helix") and not either.besides("lean") and either.besides("tilt")
