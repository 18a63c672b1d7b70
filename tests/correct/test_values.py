"""Faults of the values: each is named as itself, and not when it is mild."""

import functools

import numpy as np
import pytest

import dgm_tomo as dt
import phantoms
from dgm_tomo.correct.checks.values import check_values
from dgm_tomo.correct.hardening import Hardening
from dgm_tomo.survey import survey

COLUMNS, VIEWS = 96, 110
ANGLES = np.arange(VIEWS) * np.pi / VIEWS
SCANNER = phantoms.Scanner(ANGLES, 3, COLUMNS)
ROD, FOAM = phantoms.rod(COLUMNS, 8, 3), phantoms.foam_3d(COLUMNS, 4, 1)
GRAINS = phantoms.grains_3d(COLUMNS, 4, 2)


@functools.cache
def measured(thing, **faults):
    """The middle row's line integrals on an ordinary instrument."""
    return phantoms.raw_scan(
        thing, SCANNER, 3e4, instrument=phantoms.Instrument(), **faults
    ).line_integrals()[1]


@functools.cache
def exact(thing, peak=2.0):
    integrals = SCANNER.integrals(thing)[1]
    return peak * integrals / integrals.max()


def counted(light):
    return -np.log(np.random.default_rng(0).poisson(3e4 * light) / 3e4).astype(np.float32)


def with_afterglow(light, glow, share=0.2, delay=10):
    """The frames with a share of their light delayed. `glow` is what was seen before the first."""
    frames = []
    for frame in light:
        frames.append((1 - share) * frame + share * glow)
        glow = glow + (frame - glow) / delay
    return np.array(frames)


class _Sampled(Exception):
    """Ends a run once its rows are sampled."""


@pytest.fixture
def found(monkeypatch):
    """A function that gives a sinogram's warnings about values by their codes, and its hardening or 0."""

    def stop(sampled, *_):
        raise _Sampled(sampled)

    def search(sinogram, angles=ANGLES, **options):
        with pytest.raises(_Sampled) as stopped:
            dt.reconstruct(sinogram, angles, center=(COLUMNS - 1) / 2, workers=1, **options)
        hardening = Hardening.find(sampled := stopped.value.args[0])
        notices = check_values(sampled.also_mending(hardening))
        return {notice.code: str(notice) for notice in notices}, hardening.size if hardening else 0

    monkeypatch.setattr(survey, "find_faults", stop)
    return search


@pytest.mark.parametrize("thing", [ROD, FOAM, GRAINS])
def test_mild_flaws_get_no_warning(found, thing):
    assert found(measured(thing, fringes=0.7)) == ({}, 0)


@pytest.mark.parametrize("thing", [FOAM, GRAINS])
def test_fringes_are_named_with_both_remedies(found, thing):
    notices = found(measured(thing, fringes=1.5, peak=0.6))[0]
    assert list(notices) == ["fringes"]
    assert "--delta-beta" in notices["fringes"]
    assert "--lower" in notices["fringes"]


def test_fringes_that_no_bound_cuts_off_get_no_warning(found):
    assert found(measured(FOAM, fringes=1.5, peak=0.6), lower=None)[0] == {}


def test_a_bright_column_beside_the_shadow_is_no_fringe(found):
    sinogram = measured(FOAM).copy()
    sinogram[:, 5] -= 0.5
    assert "fringes" not in found(sinogram)[0]


@pytest.mark.parametrize("thing", [ROD, FOAM])
def test_scatter_is_named_and_not_mended_as_hardening(found, thing):
    notices, hardening = found(measured(thing, scatter=0.06, peak=3.5), correct="auto,hardening")
    assert (list(notices), hardening) == (["scatter"], 0)


def test_glare_is_scatter(found):
    from scipy.ndimage import gaussian_filter1d

    light = np.exp(-exact(ROD))
    glare = gaussian_filter1d(light, 0.15 * COLUMNS, mode="nearest")
    assert list(found(counted(0.8 * light + 0.2 * glare))[0]) == ["scatter"]


@pytest.mark.parametrize("thing", [ROD, FOAM])
def test_hardening_is_not_called_scatter(found, thing):
    assert found(measured(thing, hardening=4)) == ({}, pytest.approx(0.36, abs=0.06))


def test_a_thin_object_gets_one_warning_of_both_and_no_overshoot(found):
    right = exact(FOAM, 1.2)
    sinogram = counted(0.85 * np.exp(-right) + 0.15)
    notices = found(sinogram)[0]
    assert list(notices) == ["hardening-or-scatter"]
    assert "--correct auto,hardening" in notices["hardening-or-scatter"]
    notices, a = found(sinogram, correct="auto,hardening")
    assert notices == {}
    assert 1.1 * sinogram.sum() < np.sum(sinogram + a * sinogram**2) < right.sum()


@pytest.mark.parametrize(("thing", "after_open_beam", "sense"), [(ROD, True, 1), (GRAINS, False, -1)])
def test_afterglow_is_named_with_its_size(found, thing, after_open_beam, sense):
    light = np.exp(-exact(thing))[::sense]
    notices = found(counted(with_afterglow(light, 1 if after_open_beam else light[0])), ANGLES[::sense])[0]
    assert list(notices) == ["afterglow"]
    assert float(notices["afterglow"].split("as if ")[1].split()[0]) == pytest.approx(20, abs=6)


@pytest.mark.parametrize("thing", [ROD, FOAM])
def test_an_object_that_settles_at_first_is_not_afterglow(found, thing):
    growth = 1 - 0.3 * np.exp(-np.arange(VIEWS)[:, None] / 10)
    assert "afterglow" not in found(counted(np.exp(-growth * exact(thing))))[0]


@pytest.mark.parametrize("fault", [{"flicker": 0.03}, {"rings": 0.04}])
def test_flicker_and_stripes_are_no_fault_of_the_values(found, fault):
    assert found(measured(ROD, **fault)) == ({}, 0)


def test_a_smooth_blob_is_not_hardened(found):
    places = np.linspace(-1, 1, COLUMNS) - 0.2 * np.cos(ANGLES)[:, None]
    assert found(2 * np.exp(-12 * places**2)) == ({}, 0)


def test_hardening_is_found_in_any_unit(found):
    assert found(1000 * measured(FOAM, hardening=4)) == ({}, pytest.approx(0.36e-3, rel=0.2))
