"""A new correction is one file and a line in a list. This is the one in CONTRIBUTING.md."""

import importlib
import json
import re
from pathlib import Path

import numpy as np
import pytest

import dgm_tomo as dt
from dgm_tomo import options
from dgm_tomo.correct import frames, search
from tests.cases import ANGLES, error, sinogram, truth

GUIDE = Path(__file__).parents[2] / "CONTRIBUTING.md"


@pytest.fixture
def listed():
    options.CORRECTIONS.append("repeats")
    yield
    options.CORRECTIONS.remove("repeats")


@pytest.fixture(scope="session")
def repeats(tmp_path_factory):
    """As if the file lay in dgm_tomo/correct/frames. Imported only once, or it would be found twice."""
    section = GUIDE.read_text(encoding="utf-8").split("## Adding a correction")[1]
    folder = tmp_path_factory.mktemp("frames")
    (folder / "repeats.py").write_text(
        re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], encoding="utf-8"
    )
    frames.__path__.append(str(folder))
    module = importlib.import_module("dgm_tomo.correct.frames.repeats")
    frames.__path__.remove(str(folder))
    return module


def test_it_is_found_mended_and_warned_of(repeats, listed):
    data = sinogram().copy()
    data[[40, 81]] = data[[39, 80]]
    result = dt.reconstruct(data, ANGLES, correct="auto")
    assert [(made.name, made.size) for made in result.corrections] == [("repeats", 2)]
    assert error(result.volume, truth()) < 0.1
    assert not dt.reconstruct(sinogram(), ANGLES, correct="auto").corrections
    with pytest.warns(dt.DgmWarning) as caught:
        dt.reconstruct(data, ANGLES)
    assert "2 views repeat the one before: not corrected" in str(caught[0].message)


def test_it_is_mended_with_the_frames_though_listed_last(repeats, listed):
    kinds = [kind.name for kind in search.fault_kinds()]
    assert kinds.index("repeats") < kinds.index("rings")


def test_its_fields_survive_the_resume_state(repeats, listed):
    fault = repeats.RepeatedViews(np.int64(2), ((np.int64(3), 1.5), 4))
    assert search.fault_from_json(json.loads(json.dumps(search.fault_as_json(fault)))) == fault


def test_a_listed_name_without_a_class_is_noticed(monkeypatch):
    monkeypatch.setattr(search, "CORRECTIONS", [*options.CORRECTIONS, "mistyped"])
    with pytest.raises(LookupError, match="mistyped"):
        search.fault_kinds()
