import dask.array
import h5py
import numpy as np
import pytest
import zarr

import dgm_tomo as dt
import phantoms
from tests.cases import ANGLES, SCALE, N, clean_result, error, scan_of, sinogram, stack, truth


@pytest.mark.parametrize(
    ("penalty", "limit"), [("nonneg", 0.07), ("tv", 0.04), ("l1", 0.07), ("entropy", 0.09)]
)
@pytest.mark.parametrize("factor", [1000, 0.001])
def test_each_penalty_needs_no_tuning_and_follows_the_datas_scale(penalty, limit, factor):
    plain, scaled = (dt.reconstruct(k * sinogram(), ANGLES, penalty=penalty) for k in (1, factor))
    assert error(plain.volume, truth()) < limit
    assert plain.volume.sum() == pytest.approx(sinogram().sum(axis=1).mean(), rel=0.03)
    assert error(scaled.volume / factor, plain.volume) < 2e-3
    assert scaled.slices[0].iterations == plain.slices[0].iterations


@pytest.mark.parametrize("pixel_size", [0.01, 10])
def test_values_are_per_unit_of_the_pixel_size(pixel_size):
    result = dt.reconstruct(sinogram(), dt.ParallelBeam(ANGLES, pixel_size))
    assert error(result.volume * pixel_size, clean_result().volume) < 1e-3
    assert result.slices[0].iterations == clean_result().slices[0].iterations


@pytest.mark.parametrize("penalty", ["nonneg", "tv", "l1"])
def test_bounds_and_support_hold(penalty):
    support = truth() > 0
    volume = dt.reconstruct(sinogram(), ANGLES, penalty=penalty, upper=1.8 * SCALE, support=support).volume
    assert volume.max() == pytest.approx(1.8 * SCALE, rel=1e-3) and volume.max() <= np.float32(1.8 * SCALE)
    assert not volume[~support].any()
    assert error(volume, truth()) < 0.07


def test_a_penalty_object_and_a_weight_are_used():
    by_name = dt.reconstruct(sinogram(), ANGLES, penalty="tv", penalty_weight=0.004)
    by_object = dt.reconstruct(sinogram(), ANGLES, penalty=dt.TotalVariation(0.004, dt.Nonnegative()))
    other = dt.reconstruct(sinogram(), ANGLES, penalty="tv", penalty_weight=0.04)
    assert error(by_name.volume, by_object.volume) < 0.5 * error(other.volume, by_object.volume)
    assert dt.reconstruct(sinogram(), ANGLES, penalty=dt.Unconstrained()).volume.min() < 0


@pytest.mark.parametrize("size", [40, 77, 150])
def test_size_crops_or_widens_the_same_image(size):
    assert error(dt.reconstruct(sinogram(), ANGLES, size=size).volume, truth(size)) < 0.07


def test_noise_weights_help_a_dense_object():
    thing = phantoms.grains(N, seed=3)
    data = phantoms.photon_noise(thing.integrals(phantoms.parallel_rays(ANGLES, N)), 2000, peak=5)
    default, without = (dt.reconstruct(data, ANGLES, noise_weights=k).volume for k in (None, False))
    assert phantoms.psnr(default, thing.image(N)) > phantoms.psnr(without, thing.image(N)) + 0.2


def test_rays_without_weight_have_no_say():
    weights, spoilt = np.ones((180, N)), sinogram().copy()
    weights[40:60, 50:70], spoilt[40:60, 50:70] = 0, 5
    assert error(dt.reconstruct(spoilt, ANGLES, weights=weights, center=63.5).volume, truth()) < 0.08


def test_a_limited_arc_gains_from_bounds_and_support():
    angles, thing = ANGLES[:70], phantoms.foam(N)
    data, image = scan_of(thing, angles), SCALE * thing.image(N)
    disc = np.hypot(*(np.indices((N, N)) - 63.5)) < 56
    free, held = (
        dt.reconstruct(data, angles, center=63.5, **k) for k in ({}, {"upper": SCALE, "support": disc})
    )
    assert phantoms.psnr(held.volume, image) > phantoms.psnr(free.volume, image) + 1


def test_arrays_as_pipelines_hold_them(tmp_path):
    data, expected = stack(2), dt.reconstruct(stack(2), ANGLES).volume
    np.save(tmp_path / "a.npy", data)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        forms = [
            data.astype(">f4"),
            data.astype(float),
            np.asfortranarray(data),
            np.repeat(data, 2, axis=2)[..., ::2],
            np.load(tmp_path / "a.npy", mmap_mode="r"),
            file.create_dataset("a", data=data),
            zarr.array(data),
        ]
        for form in forms:
            np.testing.assert_array_equal(dt.reconstruct(form, ANGLES).volume, expected)
            np.testing.assert_array_equal(form[...], data)


def test_a_dask_array_gives_a_lazy_volume():
    lazy = dt.reconstruct(dask.array.from_array(stack(), chunks=(2, 50, 64)), ANGLES, size=100).volume
    assert (type(lazy), lazy.shape, lazy.dtype) == (dask.array.Array, (3, 100, 100), np.float32)
    np.testing.assert_array_equal(lazy.compute(), dt.reconstruct(stack(), ANGLES, size=100).volume)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"centre": 3}, "did you mean center"),
        ({"penalty": "huber"}, "nonneg, tv"),
        ({"tau": 1}, "tau"),
        ({"noise_level": -1}, "noise_level"),
        ({"iterations": 5, "noise_level": 1}, "only one"),
        ({"center": 500}, "column index"),
        ({"size": 10**6}, "size"),
        ({"workers": 0}, "workers"),
        ({"accelerate": "no"}, "True or False"),
        ({"penalty_weight": 1}, "l1 and tv"),
        ({"support": np.ones((5, 5))}, "shape"),
        ({"weights": -np.ones(N)}, "negative"),
        ({"half_acquisition": True}, "full turn"),
        ({"proved": True}, "give noise_level"),
    ],
)
def test_impossible_options_name_their_cause(options, cause):
    with pytest.raises(dt.InputError, match=cause):
        dt.reconstruct(sinogram(), ANGLES, **options)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (sinogram()[1:], "180 angles, but 179 views"),
        (stack().swapaxes(0, 1), "swap"),
        (sinogram()[0], "expected"),
        (sinogram() * 1j, "real numbers"),
        (np.broadcast_to(np.float32(0), (180, 10**6)), "limits"),
        (np.broadcast_to(sinogram(), (10**8, 180, N)), "memory"),
        (np.full((180, N), np.nan), "no finite value"),
    ],
)
def test_unusable_data_name_their_cause(data, cause):
    with pytest.raises(dt.InputError, match=cause):
        dt.reconstruct(data, ANGLES)
