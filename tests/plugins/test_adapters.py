"""An asymmetric object with an off-centre axis, through each host."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dgm_tomo as dt
from dgm_tomo.plugins import dgm_reconstruction, tomopy_algorithm
from tests.cases import ANGLES, N, error, frozen, sinogram, stack, truth

CENTER = 67.25
DATA = stack(4, CENTER)


def like_tomopy(data, centers, chunks=1, grid=(N, N), **keywords):
    """TomoPy's calling convention: chunks on threads, float32, and an output that is not zero."""
    recon = np.full((len(data), *grid), 1e-6, np.float32)
    centers, shared = np.float32(np.broadcast_to(centers, len(data))), {"options": {}, **keywords}

    def call(tomo, center, out):
        tomopy_algorithm(
            tomo, center, out, np.float32(ANGLES), num_gridx=grid[0], num_gridy=grid[1], **shared
        )

    with ThreadPoolExecutor(chunks) as pool:
        list(pool.map(call, *(np.array_split(array, chunks) for array in (data, centers, recon))))
    return recon


def test_tomopys_convention_however_it_chunks():
    whole = like_tomopy(DATA, CENTER + 0.5)
    assert error(whole, dt.reconstruct(DATA, ANGLES, center=CENTER, couple_slices=False).volume) < 1e-3
    np.testing.assert_array_equal(like_tomopy(DATA, CENTER + 0.5, chunks=3), whole)
    np.testing.assert_array_equal(like_tomopy(DATA, CENTER + 0.5, grid=(N, 100)), whole[:, :, 14:-14])
    single = np.zeros((N, N), np.float32)
    tomopy_algorithm(DATA[1], np.float32(CENTER + 0.5), single, np.float32(ANGLES))
    np.testing.assert_array_equal(single, whole[1])


def test_tomopy_gives_each_slice_its_centre_and_one_thread():
    threads = set()

    def project(x):
        threads.add(threading.get_ident())
        return np.maximum(x, 0)

    data = np.stack([sinogram(60.0), sinogram(70.0)])
    assert error(like_tomopy(data, [60.5, 70.5]), np.stack([truth()] * 2)) < 0.07
    like_tomopy(DATA, CENTER + 0.5, options={"penalty": dt.ConvexSet(project)})
    assert len(threads) == 1


@pytest.mark.parametrize(
    ("data", "keywords", "cause"),
    [
        (DATA, {"options": {"penlty": "tv"}}, "did you mean penalty"),
        (DATA, {"num_iter": 5}, "stops itself"),
        (DATA, {"grid": (N, 99)}, "num_gridx"),
        (DATA.swapaxes(0, 1), {}, "sinogram_order"),
    ],
)
def test_tomopy_errors_speak_its_terms(data, keywords, cause):
    with pytest.raises(dt.InputError, match=cause):
        like_tomopy(data, CENTER + 0.5, **keywords)


def test_real_tomopy():
    tomopy, expected = pytest.importorskip("tomopy"), like_tomopy(DATA, CENTER + 0.5)
    projections = np.ascontiguousarray(DATA.swapaxes(0, 1))
    assert error(tomopy.recon(projections, ANGLES, CENTER + 0.5, algorithm=tomopy_algorithm), expected) < 1e-3
    found = {"center": tomopy.find_center_vo(projections), "options": {"center_is_index": True}}
    assert error(tomopy.recon(projections, ANGLES, algorithm=tomopy_algorithm, **found), expected) < 0.02


@pytest.mark.parametrize("ratio", [1.0, 0.0, 0.8, None])
def test_algotoms_layout_defaults_and_mask(ratio):
    import numba
    from algotom.rec.reconstruction import fbp_reconstruction

    import phantoms
    from tests.cases import scan_of

    numba.set_num_threads(1)  # its back projector's threads add into one image
    angles = np.linspace(0, np.pi, 181)
    data = np.stack([scan_of(phantoms.asymmetric(N), angles, center=CENTER, seed=k) for k in range(2)])
    transmission = frozen(np.exp(-data).swapaxes(0, 1))
    ours = dgm_reconstruction(transmission, CENTER, ratio=ratio, filter_name="hann", gpu=False)
    theirs = fbp_reconstruction(transmission.copy(), CENTER, ratio=ratio, gpu=False, ncore=1)
    inside = (theirs != 0).swapaxes(0, 1)
    assert error(ours[30:-30, :, 30:-30], theirs[30:-30, :, 30:-30]) < 0.06
    assert error(ours.swapaxes(0, 1), inside * dt.reconstruct(data, angles, center=CENTER).volume) < 1e-3
    assert dgm_reconstruction(data[0], CENTER, apply_log=False).shape == (N, N)


def test_algotom_errors_speak_its_terms():
    with pytest.raises(ValueError, match=r"\(angles, slices, columns\)"):
        dgm_reconstruction(DATA, CENTER, ANGLES)
    with pytest.raises(ValueError, match="center"):
        dgm_reconstruction(DATA[0], N, ANGLES, apply_log=False)


def test_the_other_convention_for_the_centre_is_an_option_and_is_recognised():
    as_index = like_tomopy(DATA[:1], CENTER, options={"center_is_index": True})
    np.testing.assert_array_equal(as_index, like_tomopy(DATA[:1], CENTER + 0.5))
    with pytest.warns(dt.DgmWarning, match="set options=.*center_is_index"):
        like_tomopy(DATA[:1], CENTER)
    with pytest.warns(dt.DgmWarning, match="drop center_is_index"):
        like_tomopy(DATA[:1], CENTER + 0.5, options={"center_is_index": True})


def test_a_slice_of_nans_alone_in_its_chunk_is_zero():
    with pytest.warns(dt.DgmWarning, match="no finite value"):
        volume = like_tomopy(np.stack([DATA[0], np.nan * DATA[1]]), CENTER + 0.5, chunks=2)
    assert error(volume[0], truth()) < 0.1
    assert not volume[1].any()


@pytest.mark.parametrize(
    ("side", "options"), [(64, {}), (65, {}), (64, {"output_size": 50}), (48, {"circle": False})]
)
def test_iradon_lines_up_with_scikit_images(side, options):
    from skimage.transform import iradon, radon

    down, across = np.indices((side, side))
    image = np.exp(-((down - 22) ** 2 + (across - 36) ** 2) / 12) * (np.hypot(down - 22, across - 36) < 9)
    views = radon(image, theta := np.arange(0, 180, 2.0), circle=options.get("circle", True))
    ours, theirs = dt.plugins.iradon(views, theta, iterations=12, **options), iradon(views, theta, **options)
    assert ours.dtype == theirs.dtype
    assert error(ours, theirs) < 0.08  # half a pixel's shift gives 0.15
