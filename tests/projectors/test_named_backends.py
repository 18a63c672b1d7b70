"""Every back end, asked for by name, on every geometry that it claims."""

import functools
import json
from pathlib import Path

import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from dgm_tomo.options import BACKENDS
from dgm_tomo.projectors.astra_bridge import has_gpu
from dgm_tomo.projectors.backends import backends_for
from tests.cases import FULL_TURN, SCALE, error, scan_of, write

SIZE, ROWS, SOURCE, VIEWS = 40, 16, 150, FULL_TURN[::3]
BEAMS = {
    "parallel": dt.ParallelBeam(VIEWS),
    "fan": dt.FanBeam(VIEWS, SOURCE, 0),
    "cone": dt.ConeBeam(VIEWS, SOURCE, 0),
}
CLAIMS = [(backend, kind) for kind, beam in BEAMS.items() for backend in backends_for(beam)]


@functools.cache
def scan(kind):
    """Line integrals, and the true volume."""
    if kind == "cone":
        thing = phantoms.asymmetric_3d(SIZE, ROWS - 2)
        exact = SCALE * thing.integrals(phantoms.cone_rays(VIEWS, ROWS, SIZE, SOURCE), samples=2)
        return phantoms.photon_noise(exact, 1e5), SCALE * thing.image(SIZE, ROWS, samples=3)
    thing = phantoms.asymmetric(SIZE)
    sinogram = scan_of(thing, VIEWS, SIZE, photons=1e5, source=SOURCE if kind == "fan" else None)
    return sinogram[None], SCALE * thing.image(SIZE)[None]


@pytest.fixture
def backend(request, monkeypatch):
    if request.param.startswith("astra"):
        pytest.importorskip("astra")
    if request.param == "astra-cuda" and not has_gpu():
        from tests.projectors import fake_gpu

        fake_gpu.install(monkeypatch)
    return request.param


def test_every_back_end_claims_a_geometry():
    assert {backend for backend, _ in CLAIMS} == set(BACKENDS) - {"auto"}


@pytest.mark.parametrize(("backend", "kind"), CLAIMS, indirect=["backend"])
def test_through_reconstruct(backend, kind):
    data, truth = scan(kind)
    assert error(dt.reconstruct(data, BEAMS[kind], backend=backend).volume, truth) < 0.16


@pytest.mark.parametrize(("backend", "kind"), CLAIMS, indirect=["backend"])
def test_through_the_command(backend, kind, command):
    data, truth = scan(kind)
    write("scan.tif", data)
    distances = "" if kind == "parallel" else f"--source-distance {SOURCE} --detector-distance 0"
    flags = f"--angles 0:360 --layout sinograms --geometry {kind} {distances} --backend {backend}"
    status, _, errors = command(f"reconstruct scan.tif -o volume.tif {flags}")
    assert status == 0, errors
    assert json.loads(Path("volume.json").read_text())["backend"] == backend
    assert error(tifffile.imread("volume.tif").reshape(truth.shape), truth) < 0.16


@pytest.mark.parametrize("options", [{"penalty": "tv"}, {"penalty": "entropy"}, {"truncated": True}])
def test_naming_the_cones_cpu_back_end_changes_nothing(options, monkeypatch):
    monkeypatch.setattr("dgm_tomo.projectors.astra_bridge.has_gpu", lambda: False)
    named, chosen = (
        dt.reconstruct(scan("cone")[0], BEAMS["cone"], backend=backend, **options).volume
        for backend in ("cone-cpu", "auto")
    )
    assert error(named, chosen) == 0


def test_the_remedy_for_a_failing_gpu_leaves_it_alone(monkeypatch):
    pytest.importorskip("astra")
    from tests.projectors import fake_gpu

    machine = fake_gpu.install(monkeypatch)
    dt.reconstruct(scan("cone")[0], BEAMS["cone"], backend="cone-cpu")
    assert not machine.calls


@pytest.mark.parametrize("backend", ["astra-cpu"], indirect=True)
@pytest.mark.parametrize("kind", ["parallel", "fan"])
def test_astras_vector_geometries_in_2d(backend, kind):
    import astra

    data, truth = scan(kind)
    arguments = ("parallel", 1, SIZE, VIEWS) if kind == "parallel" else ("fanflat", 1, SIZE, VIEWS, SOURCE, 0)
    vectors = astra.geom_2vec(astra.create_proj_geom(*arguments))
    assert error(dt.reconstruct(data, vectors, backend=backend).volume, truth) < 0.16
