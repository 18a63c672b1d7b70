"""One suite for every back end, against exact line integrals."""

import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import lsqr

import dgm_tomo as dt
import phantoms
from dgm_tomo.projectors import devices
from dgm_tomo.projectors.astra_bridge import has_gpu
from dgm_tomo.solver.arrays import to_host
from tests.cases import error, needs_astra, needs_gpu

UNEVEN = np.random.default_rng(0).uniform(-1, 6, 40)
SOURCE, ROWS = 150.0, 40
PAIRS = [
    ("fourier", "parallel"),
    ("fourier", "fan"),
    ("cone-cpu", "cone"),
    *(pytest.param("astra-cpu", kind, marks=needs_astra) for kind in ("parallel", "fan")),
    *(pytest.param("astra-cuda", kind, marks=needs_gpu) for kind in ("parallel", "fan", "cone")),
]


def case(backend, kind, columns=96, size=96, center=None, voxel=1.0, middle_row=None):
    """The projector, an image, and that image's exact integrals."""
    distances = SOURCE * voxel, 2 * SOURCE * voxel, 3 * voxel
    if kind == "cone":
        thing, geometry = phantoms.asymmetric_3d(85, ROWS * 0.8), dt.ConeBeam(UNEVEN, *distances, middle_row)
        rays = phantoms.cone_rays(UNEVEN, ROWS, columns, SOURCE, center, middle_row)
        A = dt.projector(geometry, columns, backend, center=center, size=size, rows=ROWS)
        return A, thing.image(size, ROWS, samples=2), voxel * thing.integrals(rays, samples=2)
    geometry, rays = dt.ParallelBeam(UNEVEN, voxel), phantoms.parallel_rays(UNEVEN, columns, center)
    if kind == "fan":
        geometry, rays = dt.FanBeam(UNEVEN, *distances), phantoms.fan_rays(UNEVEN, columns, SOURCE, center)
    thing = phantoms.asymmetric(85)
    A = dt.projector(geometry, columns, backend, center=center, size=size)
    return A, thing.image(size), voxel * thing.integrals(rays)


@pytest.mark.parametrize(("backend", "kind"), PAIRS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"columns": 97, "size": 97, "voxel": 0.01},
        {"size": 89, "center": 51.3, "middle_row": 23.4},
        {"columns": 61, "center": 10.7},
    ],
)
def test_forward_gives_the_exact_line_integrals(backend, kind, options):
    A, image, exact = case(backend, kind, **options)
    found = A.forward(image)
    assert error(found, exact) < (0.025 if kind == "cone" else 0.012)
    assert found.sum() == pytest.approx(exact.sum(), rel=0.005)
    # The centre of mass shows a shift far smaller than the error does.
    for axis in {0, exact.ndim - 1} if kind == "cone" else {1}:
        places = np.indices(exact.shape)[axis]
        assert np.average(places, weights=found) == pytest.approx(np.average(places, weights=exact), abs=0.04)


@pytest.mark.parametrize(("backend", "kind"), PAIRS)
def test_the_adjoint_is_the_transpose_on_zero_mean_input(backend, kind):
    A = case(backend, kind, size=89, center=51.3, voxel=0.3, middle_row=12.2)[0]
    random = np.random.default_rng(1)
    x, y = random.standard_normal(A.image_shape), random.standard_normal(A.data_shape)
    # ASTRA's GPU pairs are unmatched. Noise against noise has a spread of about `scale`.
    scale = np.linalg.norm(A.forward(x))
    assert (
        abs(np.vdot(A.forward(x), y) - np.vdot(x, A.adjoint(y)))
        < (1 if backend == "astra-cuda" else 1e-3) * scale
    )
    y = A.forward(x)
    assert np.vdot(x, A.adjoint(y)) == pytest.approx(
        np.vdot(y, y), rel=0.3 if backend == "astra-cuda" else 1e-4
    )


@pytest.mark.parametrize(("backend", "kind"), PAIRS)
def test_any_array_is_taken_and_a_wrong_shape_is_not(backend, kind):
    A, image, _ = case(backend, kind)
    awkward = np.repeat(image, 2, axis=-1).astype(">f4")[..., ::2]
    awkward.flags.writeable = False
    np.testing.assert_array_equal(A.forward(awkward), A.forward(image))
    assert A.forward(image.astype(float)).dtype == np.float64
    with pytest.raises(dt.InputError, match="shape"):
        A.adjoint(image)


def test_other_solvers_can_use_a_projector():
    angles = np.arange(90) * np.pi / 90
    thing, operator = phantoms.asymmetric(64), dt.projector(angles, 64).as_linear_operator()
    data = thing.integrals(phantoms.parallel_rays(angles, 64)).ravel()
    by_pylops = pylops.optimization.basic.cgls(pylops.aslinearoperator(operator), data, niter=15)[0]
    for solution in lsqr(operator, data, iter_lim=15)[0], by_pylops:
        assert error(solution.reshape(64, 64), thing.image(64)) < 0.06


def test_cone_cpu_does_not_depend_on_its_threads():
    image = np.random.default_rng(0).random((9, 20, 20))
    one, three = (dt.projector(dt.ConeBeam(UNEVEN, 60, 0), 20, "cone-cpu", rows=9, workers=k) for k in (1, 3))
    np.testing.assert_array_equal(one.adjoint(one.forward(image)), three.adjoint(three.forward(image)))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: dt.FanBeam(UNEVEN, -1, 10), "source_distance"),
        (lambda: dt.projector(dt.FanBeam(UNEVEN, 0.4, 0.1, 0.2), 96), "one unit"),
        (lambda: dt.projector(dt.ConeBeam(UNEVEN, 400, 100), 96, "fourier", rows=4), "cannot run"),
        (lambda: dt.projector(UNEVEN, 96, "cuda"), "backend must be"),
        (lambda: dt.projector(UNEVEN, 96, center=200), "column index"),
        (lambda: dt.projector(UNEVEN, 10**6), "columns"),
        (lambda: dt.ParallelBeam([0, np.nan]), "number 2"),
    ],
)
def test_impossible_geometries_are_refused(make, cause):
    with pytest.raises(dt.InputError, match=cause):
        make()


ORBITS = [
    (np.inf, {"pitch": 9, "lean": 0.2}),
    (np.inf, {"lean": 1.1}),
    (110, {"pitch": -7}),
    (110, {"lean": -0.6}),
    (70, {"curved": True, "pitch": 8, "lean": 0.1}),
]


@pytest.mark.parametrize("backend", ["cone-cpu", pytest.param("astra-cuda", marks=needs_astra)])
@pytest.mark.parametrize(("source", "orbit"), ORBITS)
def test_any_orbit_gives_the_exact_line_integrals_and_has_a_transpose(backend, source, orbit, monkeypatch):
    if backend == "astra-cuda" and not has_gpu():
        pytest.importorskip("tests.projectors.fake_gpu").install(monkeypatch, gpus=1)
    angles, thing, is_cone = np.sort(UNEVEN), phantoms.asymmetric_3d(54, 30), source < np.inf
    exact = phantoms.Scanner(
        angles, ROWS, 64, 33.2, source, cone=is_cone, level=2.5 * is_cone, **orbit
    ).traced(thing)
    beam = (
        dt.ConeBeam(angles, source, source, 2, 22, **orbit) if is_cone else dt.ParallelBeam(angles, **orbit)
    )
    A = dt.projector(beam, 64, backend, center=33.2, rows=ROWS, size=60)
    image = thing.image(60, A.image_shape[0], samples=2)
    found = to_host(A.forward(devices.upload(image, 0 if backend == "astra-cuda" else None)))
    assert error(found, exact) < 0.03
    for axis in 0, 2:
        places = np.indices(exact.shape)[axis]
        assert np.average(places, weights=found) == pytest.approx(np.average(places, weights=exact), abs=0.04)
    y = A.forward(x := np.random.default_rng(1).standard_normal(A.image_shape))
    assert np.vdot(x, A.adjoint(y)) == pytest.approx(
        np.vdot(y, y), rel=0.3 if backend == "astra-cuda" else 1e-4
    )


@pytest.mark.parametrize("backend", ["fourier", pytest.param("astra-cpu", marks=needs_astra)])
def test_a_curved_fan(backend):
    thing = phantoms.rod(64, 4)
    exact = phantoms.Scanner(UNEVEN, 1, 64, 33.2, 70, curved=True).traced(thing)[0]
    A = dt.projector(dt.FanBeam(UNEVEN, 70, 35, 1.5, curved=True), 64, backend, center=33.2)
    assert error(A.forward(thing.cut(0).image(64)), exact) < 0.015
