"""Explanations of the geometry compete: the right one is named, and none is mended in its place."""

import dataclasses
import re

import numpy as np
import pytest

import phantoms
from dgm_tomo.inputs.opening import open_input
from dgm_tomo.job.plan import survey_input
from dgm_tomo.options import Options

COLUMNS = 72
HALF, WHOLE = np.arange(90) * np.pi / 90, np.arange(100) * np.pi / 50


def scan(angles=HALF, rows=6, thing="rod", source=np.inf, cone=False, **faults):
    scanner = phantoms.Scanner(angles, rows, COLUMNS, 36.2, source, cone=cone)
    height = rows + 2 * faults.get("pitch", 0)
    return phantoms.raw_scan(
        getattr(phantoms, thing)(COLUMNS, height, 2), scanner, 3e4, instrument=phantoms.Instrument(), **faults
    )


@pytest.fixture
def surveyed(tmp_path):
    def run(raw, **options):
        keywords = raw.written(tmp_path) | {"workers": 1} | options
        survey = survey_input(open_input(keywords.pop("input"), Options.for_files(keywords)))
        made = {each.name for each in survey.corrections} - {"rings", "blur"}  # a real detector has both
        return survey, made, {notice.code: notice.text for notice in survey.notices}

    return run


def number_after(words, text):
    return float(re.search(rf"{words} (-?[\d.]+)", text)[1])


@pytest.mark.parametrize(
    ("raw", "code", "words", "size", "within"),
    [
        (lambda: scan(unstored_gap=2), "unstored-gap", "about", 2, 1),
        (lambda: scan(lost_frames=3), "lost-frames", "about", 3, 1),
        (lambda: scan(2 * WHOLE, 20, pitch=8), "helix", "by", 8, 0.5),
    ],
    ids=["gap", "lost frames", "helix"],
)
def test_what_cannot_be_mended_is_named_with_its_size(surveyed, raw, code, words, size, within):
    survey, _, warned = surveyed(raw())
    assert (list(survey.corrections), list(warned)) == ([], [code])
    assert number_after(words, warned[code]) == pytest.approx(size, abs=within)


def test_a_lean_is_measured_in_its_own_geometry_or_else_named(surveyed):
    survey, made, warned = surveyed(raw := scan(WHOLE, 24, lean=8))
    assert (made, warned, np.degrees(survey.orbit[1])) == ({"lean"}, {}, pytest.approx(8, abs=0.4))
    warned = surveyed(raw, correct="auto,-lean")[2]
    assert number_after("roughly", warned["leaning-axis"]) == pytest.approx(8, abs=3)


def test_a_small_tilt_of_a_truncated_scan_is_not_passed_over(surveyed):
    scanner = phantoms.Scanner(np.arange(200) * np.pi / 200, 16, 160, 79.8)
    raw = phantoms.raw_scan(
        phantoms.rod(224, 16, 211), scanner, 2e4, 2.0, 11, phantoms.Instrument(), tilt=1.5
    )
    _, made, warned = surveyed(raw)
    assert "tilt" in made or "doubtful-tilt" in warned


def test_a_curved_detector_is_named_and_a_flat_one_is_not(surveyed):
    curved, flat = (surveyed(scan(WHOLE, 2, "grains_3d", 80, curved=own)) for own in (True, False))
    assert (list(curved[2]), flat[2]) == (["curved-detector"], {})


def test_a_cone_run_as_parallel_is_named(surveyed):
    as_parallel = dict.fromkeys(["geometry", "source_distance", "detector_distance"])
    assert list(surveyed(scan(WHOLE, 12, source=160, cone=True), **as_parallel)[2]) == ["fan-beam"]


@pytest.mark.parametrize(("faults", "made"), [({}, set()), ({"jitter": 0.4}, {"motion"})])
def test_a_wrong_centre_is_named_and_used_as_it_is(surveyed, faults, made):
    survey, corrected, warned = surveyed(scan(**faults), center=32.2)
    assert (survey.center, corrected, list(warned)) == (32.2, made, ["other-center"])
    assert number_after("centre at", warned["other-center"]) == pytest.approx(36.2, abs=0.5)


def test_a_slight_steady_rise_is_motion_and_so_is_a_helix_if_asked(surveyed):
    assert surveyed(scan(WHOLE, 16, pitch=3))[1:] == ({"motion"}, {})
    assert surveyed(scan(WHOLE, 20, pitch=7), correct="auto,motion")[1:] == ({"motion"}, {})


def test_jitter_too_large_to_show_in_fine_bins_is_found(surveyed):
    assert surveyed(scan(thing="foam_3d", jitter=3))[1] == {"motion"}


def test_a_few_brighter_views_are_not_motion(surveyed):
    raw = scan(rows=8)
    frames = raw.projections.astype(np.float32)
    frames[[20, 21, 60]] = frames[[20, 21, 60]] ** 1.25 / frames.max() ** 0.25
    assert not surveyed(dataclasses.replace(raw, projections=frames))[1] & {"motion", "tilt"}


def test_a_holder_outside_the_view_is_not_motion(surveyed):
    walls = [phantoms.Ellipsoid(0.4, (x, y, 0), (3, 9, 1e4)) for x, y in [(55, 20), (-48, 40)]]
    thing = phantoms.Ellipsoids([*phantoms.asymmetric_3d(0.6 * COLUMNS, 40).parts, *walls])
    scanner = phantoms.Scanner(WHOLE[:67], 12, COLUMNS, source=200, cone=True)
    assert not surveyed(phantoms.raw_scan(thing, scanner, 1e5))[1] & {"motion", "tilt"}
