"""What cannot be mended is named by its cause."""

import dataclasses

import numpy as np
import pytest

import phantoms
from dgm_tomo.correct import pilot
from dgm_tomo.solver.steps import constant_step
from tests.cases import ANGLES, FULL_TURN, SCALE, N, scan_of, sinogram
from tests.correct.faulty import COLUMNS, ROWS, raw, solved, warnings_of

THINGS = [phantoms.asymmetric(N), phantoms.foam(N)]


@pytest.mark.parametrize("thing", THINGS)
@pytest.mark.parametrize(("angles", "factor"), [(ANGLES, 1.1), (ANGLES, 0.9), (FULL_TURN, 0.9)])
def test_an_arc_that_is_wrong_by_a_tenth(thing, angles, factor):
    found = warnings_of(scan_of(thing, factor * angles), angles)
    assert "the angles seem to span about" in found
    span = float(found.split("span about ")[1].split()[0])
    assert span == pytest.approx(factor * np.degrees(np.ptp(angles)), rel=0.03)


@pytest.mark.parametrize("thing", THINGS)
@pytest.mark.parametrize(("angles", "source"), [(FULL_TURN, 300), (FULL_TURN, 1000), (ANGLES, 400)])
def test_a_fan_that_is_run_as_parallel(thing, angles, source):
    assert "seem to be a fan" in warnings_of(scan_of(thing, angles, source=source), angles)


def test_negative_values():
    spot = phantoms.Ellipsoids([phantoms.Ellipsoid(-2, (10, -5), (14, 11))])
    data = sinogram() + SCALE * spot.integrals(phantoms.parallel_rays(ANGLES, N))
    assert "--lower" in warnings_of(data, ANGLES)
    assert warnings_of(data, ANGLES, lower=None) == ""


@pytest.mark.parametrize("exposure", [0.15, 10])
def test_flats_of_another_exposure_with_no_air_in_view(exposure):
    wide = raw(phantoms.rod(2.2 * COLUMNS, ROWS), photons=3000)
    flats = (wide.flats - 90.0) * exposure + 90
    found = solved(dataclasses.replace(wide, flats=flats.astype(np.float32)))
    assert "offset of the values is unknown" in found.warned


def test_self_absorption():
    from scipy.ndimage import rotate

    image = phantoms.asymmetric(N).image(N)
    turned = [rotate(image, -angle, reshape=False, order=1) for angle in np.degrees(FULL_TURN)]
    data = SCALE * np.array([np.sum(view * np.exp(-0.03 * view.cumsum(axis=1)), axis=0) for view in turned])
    found = warnings_of(phantoms.photon_noise(data, 1e6), FULL_TURN)
    assert "self-absorption" in found


@pytest.mark.parametrize(
    ("photons", "penalty", "is_warned"), [(50, "tv", True), (1e4, "tv", False), (50, "nonneg", False)]
)
def test_too_little_for_tv(photons, penalty, is_warned):
    data = scan_of(phantoms.asymmetric(N), ANGLES[::14], photons=photons)
    assert ("do not support TV" in warnings_of(data, ANGLES[::14], penalty=penalty)) == is_warned


def test_saturated_flats():
    scan = raw()
    frames = (
        np.minimum(4.2 * part, 65535).astype(np.uint16) for part in (scan.projections, scan.flats, scan.darks)
    )
    assert (
        "flats are saturated too" in solved(phantoms.RawScan(scan.scanner, scan.scale, *frames, None)).warned
    )


@pytest.mark.parametrize("thing", [phantoms.grains(N), phantoms.shepp_logan(N), phantoms.asymmetric(N)])
@pytest.mark.parametrize(
    ("views", "arc", "photons"), [(13, 180, 1e6), (25, 180, 300), (60, 60, 1e6), (60, 120, 1e6)]
)
def test_few_views_and_short_arcs_are_no_fault(thing, views, arc, photons):
    angles = np.radians(np.arange(views) * arc / views)
    assert warnings_of(scan_of(thing, angles, photons=photons), angles, center=63.5, iterations=1) == ""


def test_a_pilot_that_diverges_does_not_end_the_run(monkeypatch):
    monkeypatch.setattr(pilot, "constant_step", lambda step: constant_step(50 * step))
    assert "the search for rings, tilt and motion failed" in warnings_of(sinogram(), ANGLES)
