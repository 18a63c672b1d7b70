"""Inputs that end in a wrong image elsewhere. Any warning that a test does not expect fails it."""

import gc
import tracemalloc

import numpy as np
import pytest

import dgm_tomo as dt
import phantoms
from tests.cases import ANGLES, FULL_TURN, SCALE, N, clean_result, error, scan_of, sinogram, stack, truth

RADII = np.hypot(*(np.indices((N, N)) - 63.5))
random = np.random.default_rng(0)


@pytest.mark.parametrize("make", [phantoms.shepp_logan, phantoms.foam, phantoms.grains])
@pytest.mark.parametrize("photons", [300, 1e4, 1e14])
@pytest.mark.parametrize("angles", [ANGLES, ANGLES[::6], FULL_TURN])
@pytest.mark.searches
def test_a_clean_scan_gets_no_warning(make, photons, angles):
    result = dt.reconstruct(scan_of(make(N), angles, center=64.2, photons=photons), angles)
    assert (result.warnings, result.slices[0].truncated) == ([], False)


@pytest.mark.searches
def test_a_wrong_centre_is_used_but_the_better_one_is_named():
    with pytest.warns(dt.DgmWarning) as caught:
        assert dt.reconstruct(sinogram(), ANGLES, center=68.5).center == 68.5
    assert "63.5" in str(caught[0].message)


@pytest.mark.parametrize(("data", "angles"), [(sinogram()[:60], ANGLES[:60]), (0 * sinogram(), ANGLES)])
def test_an_axis_that_cannot_be_found_is_the_middle(data, angles):
    with pytest.warns(dt.DgmWarning, match="--center"):
        assert dt.reconstruct(data, angles).center == 63.5


@pytest.mark.parametrize("center", [12.8, 114.2])
@pytest.mark.searches
def test_half_acquisition_gives_the_whole_object_without_a_seam(center):
    thing = phantoms.asymmetric(250)
    result = dt.reconstruct(scan_of(thing, FULL_TURN, center=center, photons=1e5), FULL_TURN)
    size = len(result.volume)
    assert result.center == pytest.approx(center, abs=0.25)
    assert size == pytest.approx(230, abs=1)
    misfit = result.volume / SCALE - thing.image(size)
    radii = np.hypot(*(np.indices(misfit.shape) - (size - 1) / 2))
    assert max(abs(misfit[np.abs(radii - radius) < 1.5].mean()) for radius in range(2, 30, 2)) < 0.02
    assert error(result.volume, SCALE * thing.image(size)) < 0.07


@pytest.mark.parametrize("penalty", ["nonneg", "tv"])
@pytest.mark.parametrize("thing", [phantoms.asymmetric(265), phantoms.foam(226)])
def test_truncated_views_leave_no_bright_rim(thing, penalty):
    data, rim = scan_of(thing), (RADII > 58) & (RADII < 64)
    result = dt.reconstruct(data, ANGLES, penalty=penalty)
    misfit = result.volume / SCALE - thing.image(N)
    assert result.slices[0].truncated
    assert abs(misfit[rim].mean()) < 0.1
    assert abs(misfit[RADII < 50].mean()) < 0.05
    with pytest.warns(dt.DgmWarning, match="bright rim"):
        cramped = dt.reconstruct(data, ANGLES, truncated=False).volume
    assert np.mean(cramped[rim] / SCALE - thing.image(N)[rim]) > 0.15


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda y: np.exp(-y), "intensities"),
        (lambda y: np.round(3e4 * np.exp(-y)), "intensities"),
        (lambda y: y + 0.3, "offset"),
        (lambda y: y + random.normal(0, 0.05, (180, 1)), "flicker"),
        (lambda y: y + random.normal(0, 0.04, N), "remove-stripes"),
        (lambda y: y + 0.4 * np.isin(np.arange(N), [40, 75]), "remove-stripes"),
    ],
)
@pytest.mark.searches
def test_a_fault_is_named(spoil, advice):
    with pytest.warns(dt.DgmWarning) as caught:
        dt.reconstruct(spoil(sinogram()), ANGLES, center=63.5)
    assert any(advice in str(warning.message) for warning in caught)


@pytest.mark.searches
def test_wrong_angles_are_noticed():
    with pytest.warns(dt.DgmWarning, match="sorted by angle|explains the data poorly") as caught:
        dt.reconstruct(sinogram(), np.random.default_rng(0).permutation(ANGLES), center=63.5)
    assert len(caught) == 2


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 3e38])
@pytest.mark.parametrize("where", [np.s_[5:175:7, 3:120:11], np.s_[:, 70], np.s_[90], np.s_[30:50, 40:60]])
def test_bad_values_are_repaired_or_left_out_and_counted(where, value):
    data = sinogram().copy()
    data[where] = value
    with pytest.warns(dt.DgmWarning, match=f"^{data[where].size} values"):
        result = dt.reconstruct(data, ANGLES)
    assert error(result.volume, truth()) < 1.15 * error(clean_result().volume, truth())


@pytest.mark.parametrize("penalty", ["nonneg", "tv", "l1", "entropy"])
def test_a_blank_slice_gives_zeros_and_leaves_the_rest(penalty):
    data = stack().copy()
    data[1] = 0
    volume = dt.reconstruct(data, ANGLES, penalty=penalty).volume
    assert not volume[1].any()
    np.testing.assert_array_equal(volume[0], dt.reconstruct(sinogram(), ANGLES, penalty=penalty).volume)
    data[1] = random.normal(0, 0.01, (180, N))
    assert np.abs(dt.reconstruct(data, ANGLES, penalty=penalty).volume[1]).max() < 0.05 * SCALE


def test_the_angles_unit_is_checked():
    with pytest.raises(dt.InputError, match="degrees"):
        dt.reconstruct(sinogram(), np.degrees(ANGLES))
    with pytest.warns(dt.DgmWarning) as caught:
        dt.reconstruct(sinogram(), np.radians(ANGLES), max_iterations=3)
    assert "radians twice" in str(caught[0].message)


@pytest.mark.parametrize("order", [np.arange(180)[::-1], random.permutation(180)])
def test_the_order_of_the_views_changes_nothing(order):
    assert error(dt.reconstruct(sinogram()[order], ANGLES[order]).volume, clean_result().volume) < 3e-3


@pytest.mark.parametrize(
    "angles",
    [
        np.linspace(0, 2 * np.pi, 181),
        np.repeat(ANGLES[::2], 2),
        random.uniform(0, np.pi, 180),
        np.concatenate([ANGLES[:90] / 3, np.linspace(np.pi / 6, np.pi, 90, endpoint=False)]),
        292.2 + ANGLES,
        1.5 * ANGLES,
        np.arange(180) * np.pi * (5**0.5 - 1) / 2,
    ],
)
@pytest.mark.searches
def test_any_spread_of_angles_gives_the_object(angles):
    assert error(dt.reconstruct(scan_of(phantoms.asymmetric(N), angles), angles).volume, truth()) < 0.08


@pytest.mark.parametrize("options", [{}, {"penalty": "tv"}, {"truncated": True}, {"iterations": 2}])
@pytest.mark.searches
def test_a_slices_arrays_do_not_wait_for_the_garbage_collector(options):
    def leftover():
        dt.reconstruct(stack(), ANGLES, workers=1, **options)
        return tracemalloc.get_traced_memory()[0]

    leftover()  # imports and caches
    gc.disable()
    tracemalloc.start()
    try:
        assert leftover() < stack()[0].nbytes
    finally:
        tracemalloc.stop()
        gc.enable()


@pytest.mark.parametrize(("scanned", "given"), [(ANGLES, FULL_TURN), (FULL_TURN, ANGLES)])
@pytest.mark.searches
def test_half_a_turn_mistaken_for_a_full_one_or_the_reverse(scanned, given):
    with pytest.warns(dt.DgmWarning, match="the angles seem to span about"):
        dt.reconstruct(scan_of(phantoms.asymmetric(N), scanned), given)


@pytest.mark.parametrize("level", [0.3, 100])
def test_a_noise_level_that_leaves_the_image_blurred_or_empty(level):
    with pytest.warns(dt.DgmWarning, match="noise level is far above"):
        dt.reconstruct(sinogram(), ANGLES, noise_level=level)
