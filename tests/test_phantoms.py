"""The simulator: its tracer against rays traced another way, and each flaw and fault against its size."""

import dataclasses

import numpy as np
import pytest

import phantoms
from phantoms import IDEAL, Ellipsoid, Ellipsoids, Instrument, Scanner

ANGLES = np.arange(40) * np.pi / 20
THING, SCANNER = phantoms.asymmetric_3d(32, 14), Scanner(ANGLES, 12, 32, 16.2)


def scan(instrument=IDEAL, **faults):
    return phantoms.raw_scan(THING, SCANNER, instrument=instrument, **faults)


@pytest.mark.parametrize("source", [np.inf, 60])
def test_the_two_tracers_agree_on_a_misaligned_scanner(source):
    moves = {"tilt": 0.2, "across": 3 * np.sin(ANGLES), "along": 1.5, "pitch": 4}
    scanner = dataclasses.replace(SCANNER, source=source, **moves)
    assert scanner.traced(THING) == pytest.approx(scanner.integrals(THING), abs=0.01)


def test_a_ball_casts_its_shadow_where_a_leaning_helical_scanner_with_a_curved_detector_puts_it():
    angles, source, lean = np.radians([0, 90, 180]), 90, 0.3
    scanner = Scanner(angles, 41, 81, source=source, cone=True, lean=lean, pitch=12, curved=True)
    view = scanner.traced(Ellipsoids([Ellipsoid(1, (-30, -8, 5), (3, 3, 3))]))[:, 2]
    # After half a turn it is at u = 30 and w = 8, and has risen by a quarter of the pitch to 8.
    w, v = 8 * np.cos(lean) + 8 * np.sin(lean), 8 * np.cos(lean) - 8 * np.sin(lean)
    expected = 20 + v * source / np.hypot(30, source + w), 40 + source * np.arctan2(30, source + w)
    assert (np.indices(view.shape) * view).sum(axis=(1, 2)) / view.sum() == pytest.approx(expected, abs=0.05)


def test_an_ordinary_instrument_has_correlated_noise_flicker_and_drifted_gains():
    exact = np.zeros((20, 400, 64))
    exact[0, 0, 0] = 2
    errors = Instrument().measured(exact, 1e4)[3:, 1:]
    flicker, drift = errors.mean(axis=(0, 2), keepdims=True), errors.mean(axis=1, keepdims=True)
    noise = errors - flicker - drift
    assert (flicker.std(), drift.std()) == pytest.approx((0.004, 0.004), rel=0.15)
    assert np.corrcoef(noise[..., 1:].ravel(), noise[..., :-1].ravel())[0, 1] == pytest.approx(0.44, abs=0.04)


def test_sound_instruments_give_nearly_the_line_integrals():
    scans = [scan(Instrument.drawn(seed)) for seed in range(12)]
    assert {each.projections.dtype.name for each in scans} == {"uint8", "uint16"}
    exact = scans[0].scale * SCANNER.traced(THING)
    for each in scans:
        assert each.line_integrals().mean() == pytest.approx(exact.mean(), rel=0.08)


def test_broken_pixels_read_the_same_in_views_flats_and_darks():
    raw = scan(Instrument(), stuck_pixels=1, module_gap=2, dead_rows=1)
    frames = np.concatenate([raw.projections, raw.flats, raw.darks])
    fixed = np.where(np.ptp(frames, axis=0) == 0, frames[0].astype(int), -1)
    assert (fixed == 0).all(axis=1).sum() == 1 and (fixed[0] == 65535).sum() == 2
    assert 1 <= ((fixed > 0) & (fixed < 65535)).sum() <= 6


def test_what_is_not_stored_is_unknown_to_the_user(tmp_path):
    raw = scan(lost_frames=4, unstored_gap=2, no_flats=True)
    arguments = raw.written(tmp_path)
    assert raw.projections.shape == (36, 12, 30) and not {"flats", "darks"} & arguments.keys()
    assert np.degrees(arguments["angles"]) == pytest.approx(np.arange(0, 360, 10))


def test_faults_of_the_light():
    def light(**faults):
        return np.exp(-scan(photons=1e6, **faults).line_integrals())

    sound = light()
    assert (light(post=30).max(axis=(0, 2)) < 0.01).sum() >= 2
    assert light(fringes=1.5).max() > 1.2 > sound.max()
    assert light(scatter=0.06).min() > 1.1 * sound.min()
    glowing = light(afterglow=0.2)
    assert glowing[:, 0] == pytest.approx(0.8 * sound[:, 0] + 0.2, abs=0.01)  # the open beam still glows
    assert glowing[:, 1] == pytest.approx(0.8 * sound[:, 1] + 0.02 * sound[:, 0] + 0.18, abs=0.01)
    faded = scan(faded_borders=0.85, no_flats=True).projections[:, 0].mean(axis=0)
    assert faded[[0, -1]] / faded.max() == pytest.approx(0.15, abs=0.01)
