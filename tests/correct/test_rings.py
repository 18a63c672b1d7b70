"""Rings go, whatever their width, and the object stays."""

import dataclasses
import functools

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import dgm_tomo as dt
import phantoms
from dgm_tomo.correct.rings.detection import Rings
from dgm_tomo.correct.rows import Row, Rows
from dgm_tomo.geometry.beams import beam_in_pixels
from tests.correct.faulty import warnings_of

N, ROWS = 96, 7
HALF_TURN = phantoms.Scanner(np.arange(120) * np.pi / 120, ROWS, N, 47.8)
SCANS = {
    "rod": (phantoms.rod(N, ROWS, 5), HALF_TURN),
    "tube": (phantoms.tube(N, ROWS), HALF_TURN),
    "fan": (
        phantoms.rod(N, ROWS, 5),
        dataclasses.replace(HALF_TURN, angles=2 * HALF_TURN.angles, source=250),
    ),
    "offset": (phantoms.rod(1.4 * N, ROWS, 5), phantoms.Scanner(2 * HALF_TURN.angles, ROWS, N, 24.3)),
    "short arc": (phantoms.rod(N, ROWS, 5), dataclasses.replace(HALF_TURN, angles=HALF_TURN.angles / 3)),
}
STEADY = phantoms.Instrument(gain_drift=0, flicker=0)


@functools.cache
def sound(name):
    thing, scanner = SCANS[name]
    integrals = scanner.integrals(thing)
    return STEADY.measured(integrals, 3e4) * np.float32(2 / integrals.max())


def stripes(width, rows=ROWS):
    white = np.random.default_rng(1).normal(size=(rows, 1, N))
    pattern = gaussian_filter1d(white, width) if width else white
    return np.float32(0.03 * pattern / pattern.std())


def left(name, fault, neighbours=3, open_beam=None):
    """The RMS of the middle row's error after mending, with the ramp's weight, as an image has it."""
    scanner = SCANS[name][1]
    rows = [Row(values, open_beam=open_beam) for values in sound(name) + fault]
    rings = Rings(0, True, scanner.center, (0.0,) * len(scanner.angles), 0, neighbours)
    mended = rings.mend_row(Rows(rows.__getitem__, ROWS, beam_in_pixels(scanner.angles, scanner.source)), 3)
    return harm(mended.values - sound(name)[3])


def harm(errors):
    return np.sqrt(np.mean(np.abs(np.fft.rfft(errors, norm="ortho")) ** 2 * np.fft.rfftfreq(N)))


@pytest.mark.parametrize("name", ["rod", "fan", "offset"])
@pytest.mark.parametrize("width", [0, 2])
def test_narrow_and_broad_stripes_go(name, width):
    assert left(name, stripes(width)) < 0.7 * harm(stripes(width))


def test_stripes_that_span_the_rows_go():
    assert left("rod", stripes(2, rows=1)) < 0.6 * harm(stripes(2, rows=1))


@pytest.mark.parametrize("name", SCANS)
def test_a_row_without_stripes_is_hardly_changed(name):
    assert left(name, np.float32(0)) < 0.12 * harm(stripes(0))


def test_the_neighbours_tell_stripes_from_concentric_walls():
    assert left("tube", stripes(0)) < 0.7 * left("tube", stripes(0), neighbours=0)


def test_the_flat_tells_stripes_from_concentric_walls():
    fault = stripes(0, rows=1)
    assert left("tube", fault, open_beam=np.exp(3 * fault[0, 0])) < 0.8 * left("tube", fault)


def test_a_lone_stripe_and_an_erratic_pixel_go():
    fault = np.zeros(sound("rod").shape, np.float32)
    fault[..., 33] = 0.3
    fault[..., 70] = np.random.default_rng(0).normal(0, 0.3, fault.shape[1])
    assert left("rod", fault) < 0.15 * harm(fault)


@pytest.mark.parametrize(("name", "warns"), [("tube", True), ("rod", False)])
def test_rings_that_remain_are_named(name, warns):
    data = sound(name)[3] + 3 * stripes(0)[3]
    assert ("value remain" in warnings_of(data, HALF_TURN.angles, correct="rings", center=47.8)) == warns


def test_flicker_is_mentioned_only_if_it_would_show():
    flicker = np.random.default_rng(0).normal(size=(120, 1)).astype(np.float32)
    faint = STEADY.measured(HALF_TURN.integrals(SCANS["rod"][0])[3], 1e7, peak=0.6)
    faint *= 0.6 / faint.max()
    assert dt.reconstruct(faint + 0.004 * flicker, HALF_TURN.angles).warnings == []
    assert "flickers" in warnings_of(faint + 0.03 * flicker, HALF_TURN.angles)
