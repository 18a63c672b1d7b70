"""The bridge to ASTRA, with all of its GPU paths that can be tried without a GPU."""

import gc
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dgm_tomo as dt
import phantoms
from dgm_tomo.geometry.setup import Setup
from dgm_tomo.projectors import astra_batches, astra_bridge, backends
from dgm_tomo.projectors.astra_bridge import to_astra
from tests.cases import ANGLES, FULL_TURN, N, error, needs_no_gpu, scan_of, sinogram, truth

astra = pytest.importorskip("astra")


def test_every_astra_object_is_freed():
    dt.reconstruct(sinogram()[::6], ANGLES[::6], backend="astra-cpu")
    for _ in range(1000):
        dt.projector(ANGLES[:3], 8, "astra-cpu")
    gc.collect()
    newest = astra.create_projector(
        "line", astra.create_proj_geom("parallel", 1, 4, [0]), astra.create_vol_geom(4)
    )
    for identity in range(newest - 1001, newest):
        with pytest.raises(astra.log.AstraError):
            astra.projector.volume_geometry(identity)


@needs_no_gpu
@pytest.mark.parametrize(("geometry", "rows"), [(ANGLES, None), (dt.ConeBeam(ANGLES, 500, 0), 4)])
def test_an_absent_gpu_is_an_error_and_not_a_crash(geometry, rows):
    with pytest.raises(dt.InputError, match="no CUDA GPU"):
        dt.projector(geometry, 16, "astra-cuda", rows=rows)


@needs_no_gpu
def test_auto_takes_the_gpu_and_a_call_that_fails_in_silence_is_noticed(monkeypatch):
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    monkeypatch.setattr(astra_bridge, "has_gpu", lambda: True)
    with pytest.raises(RuntimeError, match="projection failed"):
        dt.projector(ANGLES, 16)


def test_the_package_runs_without_astra():
    script = (
        "import sys; sys.modules['astra'] = None\n"
        "import dgm_tomo as dt; from tests.cases import *\n"
        "assert error(clean_result().volume, truth()) < 0.1"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("extra", [(0, 0), (3, 8)])
@pytest.mark.parametrize("orbit", [{}, {"middle_row": 9.3}, {"lean": 0.5, "pitch": 0.6}])
def test_astra_sees_a_voxel_where_the_cone_back_end_does(orbit, extra):
    setup = Setup(dt.ConeBeam(FULL_TURN[::23], 30, 45, 0.5, **orbit), 48, 21.7, 40, 30, extra)
    volume = np.zeros(setup.image_shape, np.float32)
    volume[19:21, 10:12, 25:27] = 1
    shadows = backends.build(setup, "cone-cpu").forward(volume).swapaxes(0, 1)
    # The bridge reverses the rows, because ASTRA's y grows with them in 3D.
    point = np.array([25.5, 39 - 10.5, 19.5]) - (np.array(volume.shape[::-1]) - 1) / 2
    for view, shadow in enumerate(shadows):
        row, column = (np.average(axis, weights=shadow) for axis in np.indices(shadow.shape))
        seen = pytest.importorskip("astra.experimental").projectPoint(to_astra(setup), *point, view)
        np.testing.assert_allclose(seen, [column, row], atol=0.06)


@pytest.mark.parametrize("shift", [0, 3.5])
@pytest.mark.parametrize("kind", ["parallel", "fanflat"])
def test_astra_geometries_are_accepted(kind, shift):
    fan = kind == "fanflat"
    geometry = astra.create_proj_geom(kind, 1.0 if fan else 0.5, N, FULL_TURN, *([150, 150] if fan else []))
    geometry = astra.geom_postalignment(geometry, shift) if shift else geometry
    data = scan_of(phantoms.asymmetric(N), FULL_TURN, center=63.5 - shift, source=300 if fan else None)
    assert error(dt.projector(geometry).forward(2 * truth()), data) < 0.03
    assert error(dt.reconstruct(data, geometry).volume, 2 * truth()) < 0.09


def test_a_parallel3d_geometry_needs_no_gpu():
    geometry = astra.create_proj_geom("parallel3d", 1, 1, 2, N, ANGLES)
    assert error(dt.reconstruct(np.stack([sinogram()] * 2), geometry).volume[1], truth()) < 0.08
    with pytest.raises(dt.InputError, match="detector"):
        dt.reconstruct(np.stack([sinogram()] * 3), geometry)


class StandIn:
    """Projects a stack slice by slice, as ASTRA's parallel3d does."""

    def __init__(self, setup, gpu, stacked=None):
        A = backends.build(setup, "fourier")
        self.forward = A.forward
        self._forward = lambda stack: np.stack([A.forward(image) for image in stack])
        self._adjoint = lambda stack: np.stack([A.adjoint(views) for views in stack])


def test_batches_give_each_thread_its_own_slice(monkeypatch):
    monkeypatch.setattr(astra_batches, "astra_projector", StandIn)
    setup = Setup(dt.ParallelBeam(ANGLES), 32, 15.5, 32)
    batched, single = astra_batches.BatchedParallel(setup, 0), backends.build(setup, "fourier")
    images = np.random.default_rng(0).random((40, 32, 32), np.float32)
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda image: batched.adjoint(batched.forward(image)), images))
    np.testing.assert_array_equal(found, [single.adjoint(single.forward(image)) for image in images])


def test_the_stop_holds_on_an_unmatched_pair(monkeypatch):
    matched = dt.reconstruct(sinogram(), ANGLES, backend="astra-cpu")

    def pixel_driven(self, views):
        axis = np.arange(N) - 63.5
        places = (axis * np.cos(angle) - axis[:, None] * np.sin(angle) for angle in ANGLES)
        return np.float32(sum(np.interp(s, axis, view, 0, 0) for s, view in zip(places, views, strict=True)))

    monkeypatch.setattr(astra_bridge.AstraProjector, "_adjoint", pixel_driven)
    unmatched = dt.reconstruct(sinogram(), ANGLES, backend="astra-cpu")
    assert unmatched.slices[0].stop_reason == "discrepancy"
    assert 0 < abs(phantoms.psnr(unmatched.volume, truth()) - phantoms.psnr(matched.volume, truth())) < 0.5
    solution = dt.solve(dt.projector(ANGLES, N, "astra-cpu"), sinogram(), stop=dt.Iterations(2))
    assert "adjoint" in solution.why_unproved
