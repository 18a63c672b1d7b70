"""The GPU paths, on stand-ins."""

import logging
import sys
import threading
import types

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter1d

import dgm_tomo as dt
import phantoms
from dgm_tomo.errors import DeviceError
from dgm_tomo.job import cluster
from dgm_tomo.plugins import tomopy_algorithm
from dgm_tomo.projectors import astra_bridge, devices
from dgm_tomo.solver.arrays import to_host
from dgm_tomo.solver.penalties import fresh_primal
from dgm_tomo.solver.total_variation import LineSolvedTV
from tests.cases import ANGLES, SCALE, error, scan_of, write
from tests.projectors import astra_kernels

astra = pytest.importorskip("astra")
SIZE, VIEWS = 40, ANGLES[::4]
THING = phantoms.asymmetric(SIZE)
STACK, TRUTH = (
    np.stack([scan_of(THING, VIEWS, SIZE, photons=1e5, seed=k) for k in range(10)]),
    SCALE * THING.image(SIZE),
)
SCANNER = phantoms.ConeScanner(45, 40, 32, 150)
CONE = phantoms.photon_noise(SCANNER.integrals(phantoms.asymmetric_3d(32, 40)) / 16, 1e4)
BEAM = dt.ConeBeam(SCANNER.angles, 150, 0)


@pytest.fixture
def gpus(monkeypatch):
    from tests.projectors import fake_gpu

    return lambda **sizes: fake_gpu.install(monkeypatch, **sizes)


def worst(volume):
    return max(error(image, TRUTH) for image in volume)


@pytest.mark.parametrize(
    "options",
    [
        {"couple_slices": False},
        {"couple_slices": True, "penalty": "tv"},
        {"penalty": "entropy", "support": TRUTH > 0},
        {"penalty": dt.TotalVariation(1e-3, dt.ConvexSet(lambda x: np.where(TRUTH > 0, x.clip(0), 0)))},
    ],
    ids=["alone", "coupled", "entropy", "own"],
)
def test_a_stack_is_solved_on_the_devices(gpus, options):
    machine = gpus()
    assert worst(dt.reconstruct(STACK[:4], VIEWS, **options).volume) < 0.15
    assert machine.calls.total() > 10


@pytest.mark.parametrize(
    "name", ["parallel", "fan", "stack", "cone", "wide-cone", "laminography", "leaning-helix"]
)
def test_the_stand_in_projects_as_astras_kernels_do(scans, name):
    if not (path := scans.parent / "gpu-reference" / f"{name}.npz").exists():
        pytest.skip("the outputs of ASTRA's kernels are not beside the scans")
    known = np.load(path)
    rows, *_, columns = known["sinogram"].shape
    geometry = {"type": str(known["kind"]), "Vectors": known["vectors"], "DetectorRowCount": rows}
    geometry |= dict.fromkeys(["DetectorCount", "DetectorColCount"], columns)
    assert error(astra_kernels.forward(geometry, known["volume"]), known["forward"]) < 0.01
    assert error(astra_kernels.back(geometry, known["sinogram"], known["volume"].shape), known["back"]) < 0.01


@pytest.mark.parametrize("blur", [0, 0.8])
@pytest.mark.parametrize("backend", ["astra-cuda", "astra-cpu"])
def test_astras_own_blur_costs_nothing(gpus, backend, blur):
    thing, _ = phantoms.foam(96), gpus()
    exact = SCALE * thing.integrals(phantoms.parallel_rays(ANGLES, 96))
    data = phantoms.photon_noise(gaussian_filter1d(exact, blur) if blur else exact, 1e6)
    ours, theirs = (
        phantoms.psnr(dt.reconstruct(data, ANGLES, backend=own, blur=blur).volume, SCALE * thing.image(96))
        for own in ("fourier", backend)
    )
    assert theirs == pytest.approx(ours, abs=0.9)  # with the plain projector, it is off by 1 to 3 dB


def test_a_wide_cones_back_projection_has_the_weights_of_a_transpose(gpus):
    beam, views, _ = dt.ConeBeam(SCANNER.angles[:1], 40, 0), np.ones((40, 1, 32), np.float32), gpus()
    ours, theirs = (dt.projector(beam, 32, own, rows=40).adjoint(views) for own in ("cone-cpu", "astra-cuda"))
    assert theirs[3:7, 13:19, 3:7].sum() == pytest.approx(ours[3:7, 13:19, 3:7].sum(), rel=0.02)


def test_tv_takes_the_same_steps_on_the_device(gpus):
    xi, _ = np.float32(np.random.default_rng(0).normal(size=(5, 18, 21))), gpus()
    here, there = (fresh_primal(LineSolvedTV(0.3, dt.Nonnegative())) for _ in range(2))
    for step in 1, 2:
        assert error(to_host(there(devices.upload(step * xi, 0))), here(step * xi)) < 1e-4


@pytest.mark.parametrize("penalty", ["nonneg", "tv"])
def test_a_cone_goes_to_the_gpu_once_and_its_projectors_are_kept(gpus, penalty):
    machine = gpus(gpus=1)
    result = dt.reconstruct(CONE, BEAM, penalty=penalty, blur=0.6, backend="astra-cuda")
    assert (machine.moved["up"] + machine.moved["by ASTRA"]) / CONE.nbytes < 2
    assert machine.moved["down"] / result.volume.nbytes < 2
    assert machine.projectors <= 6 < machine.calls.total()


def test_a_coupled_stacks_transfers_do_not_grow_with_its_steps(gpus):
    for steps in 2, 12:
        machine = gpus(gpus=1)
        result = dt.reconstruct(STACK, VIEWS, iterations=steps, couple_slices=True, backend="astra-cuda")
        assert machine.moved["up"] / STACK.nbytes < 2
        assert machine.moved["down"] / (STACK.nbytes + result.volume.nbytes) < 1.5


@pytest.mark.parametrize("with_cupy", [True, False])
def test_several_gpus_take_a_cones_slabs_at_once(gpus, tmp_path, with_cupy):
    expected, machine = dt.reconstruct(CONE, BEAM).volume, gpus(with_cupy=with_cupy)
    both, waited = threading.Barrier(2, timeout=60), set()

    def meet():
        if threading.get_ident() not in waited:
            waited.add(threading.get_ident())
            both.wait()

    machine.on_call, path = meet, write(tmp_path / "a.tif", CONE)
    options = {"layout": "sinograms", "slab_size": 21, "correct": "none", "backend": "astra-cuda"}
    dt.reconstruct_file(path, tmp_path / "v.tif", BEAM, **options)
    assert error(tifffile.imread(tmp_path / "v.tif"), expected) < 0.05
    assert machine.calls[0] and machine.calls[1]


def test_a_cone_that_exceeds_the_gpu_uses_host_memory_before_the_disk(gpus, tmp_path, monkeypatch):
    monkeypatch.setattr("dgm_tomo.projectors.astra_bridge._LINE_BYTES", 128)
    monkeypatch.setattr("dgm_tomo.cone.pieces.Paged", lambda *_: pytest.fail("paged"))
    expected, machine = dt.reconstruct(CONE, BEAM).volume, gpus(gpus=1)
    machine.memory = machine.used[0] + 900_000
    dt.reconstruct_file(
        write(tmp_path / "a.tif", CONE), tmp_path / "v.tif", BEAM, layout="sinograms", correct="none"
    )
    assert error(tifffile.imread(tmp_path / "v.tif"), expected) < 0.05
    assert machine.moved["by ASTRA"] > CONE.nbytes


@pytest.mark.parametrize("backend", ["auto", "astra-cuda"])
@pytest.mark.parametrize("with_cupy", [True, False])
@pytest.mark.parametrize("scan", [(CONE, BEAM), (STACK, VIEWS)], ids=["cone", "stack"])
def test_a_full_gpu_ends_in_our_own_error(gpus, scan, with_cupy, backend):
    machine = gpus(gpus=1, with_cupy=with_cupy)
    machine.hidden = machine.memory - 2000
    with pytest.raises(DeviceError, match=r"the GPU failed .* backend for the CPU"):
        dt.reconstruct(*scan, backend=backend)


@pytest.mark.parametrize("fault", [np.flip, lambda views: np.roll(views, 1, -1), lambda views: 1.2 * views])
@pytest.mark.parametrize("scan", [(CONE, BEAM), (STACK[:2], VIEWS)], ids=["cone", "stack"])
def test_auto_leaves_a_gpu_that_projects_otherwise(gpus, monkeypatch, scan, fault):
    expected, right, _ = dt.reconstruct(*scan, iterations=2).volume, astra_kernels.forward, gpus()
    monkeypatch.setattr(astra_kernels, "forward", lambda *given: fault(right(*given)))
    with pytest.warns(dt.DgmWarning, match="differ from the CPU's"):
        assert error(dt.reconstruct(*scan, iterations=2).volume, expected) == 0


def test_proved_settings_take_a_true_transpose(gpus):
    machine = gpus()
    assert dt.reconstruct(STACK[0], VIEWS, proved=True, iterations=3).slices[0].proved
    assert not machine.calls


def test_the_check_keeps_to_its_table(command, monkeypatch):
    monkeypatch.setattr("dgm_tomo.cli.check.BACKENDS", ("auto", "cone-cpu"))
    (line,) = [line for line in command("check")[1].splitlines() if "cone" in line]
    assert line.startswith("cone-cpu") and "ok" in line


def test_a_failed_3d_call_raises_and_returns_no_zeros(gpus):
    machine, image = gpus(), np.ones((40, 32, 32), np.float32)
    A, image = dt.projector(BEAM, 32, rows=40), devices.upload(image, 0)
    machine.memory = machine.used[0] + 3 * CONE.nbytes
    with pytest.raises(RuntimeError, match="projection failed"):
        A.forward(image)


@pytest.mark.parametrize("is_hidden", [False, True], ids=["counted", "taken by another"])
@pytest.mark.parametrize("kind", ["stack", "cone"])
def test_work_is_sized_to_the_memory_and_shrinks_if_that_runs_out(gpus, kind, is_hidden):
    scan, room = ((STACK, VIEWS), 400_000) if kind == "stack" else ((CONE, BEAM), 2_000_000)
    expected, machine = dt.reconstruct(*scan, couple_slices=False).volume, gpus(gpus=1)
    room += machine.used[0]
    machine.memory, machine.hidden = (machine.memory, machine.memory - room) if is_hidden else (room, 0)
    assert error(dt.reconstruct(*scan, couple_slices=False).volume, expected) < 0.07
    assert bool(machine.failures) == is_hidden


def test_a_gpu_that_is_too_small_gives_the_command_one_clear_line(gpus, command):
    gpus(memory=20_000)
    write("a.tif", STACK[:2])
    status, _, errors = command("reconstruct a.tif -o v.tif --angles 0:180")
    assert status == 1
    assert "Error: the GPU failed" in errors and "--backend" in errors


def test_tomopys_gpu_list_is_kept_to(gpus):
    machine, volume = gpus(gpus=3), np.zeros((2, SIZE, SIZE), np.float32)
    tomopy_algorithm(STACK[:2], SIZE / 2, volume, VIEWS, options={"gpu_list": [2]})
    assert (list(machine.calls), worst(volume) < 0.15) == ([2], True)
    with pytest.raises(dt.InputError, match="no GPU 3"):
        tomopy_algorithm(STACK[:2], SIZE / 2, volume, VIEWS, options={"gpu_list": [0, 3]})


@pytest.mark.parametrize("how", ["option", "set_gpu_index"])
def test_the_plugin_keeps_to_astras_gpu(gpus, how):
    dt.plugins.register_astra()
    machine = gpus()
    astra.set_gpu_index(int(how != "option"))
    grids = astra.create_proj_geom("parallel", 1, SIZE, VIEWS), astra.create_vol_geom(SIZE)
    operator, options = (
        astra.OpTomo(astra.create_projector("cuda", *grids)),
        {"GPUindex": 1} if how == "option" else {},
    )
    assert error(operator.reconstruct("DGM", STACK[0].copy(), 1000, options), TRUTH) < 0.15
    assert list(machine.calls) == [1]


def test_a_login_node_needs_no_gpu_of_its_own(gpus, tmp_path, monkeypatch):
    from distributed import Client

    path, options = write(tmp_path / "a.tif", STACK[:2]), {"backend": "astra-cuda", "overwrite": True}
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        with pytest.raises(dt.InputError, match="on the worker"):
            dt.reconstruct_file(path, tmp_path / "v.tif", VIEWS, client=client, **options)
        machine = gpus()
        monkeypatch.setattr(
            astra, "use_cuda", lambda: threading.current_thread() is not threading.main_thread()
        )
        monkeypatch.setattr(cluster, "has_gpu", lambda: True)
        report = dt.reconstruct_file(path, tmp_path / "v.tif", VIEWS, client=client, **options)
    assert (report["backend"], machine.calls.total() > 0) == ("astra-cuda", True)


def test_cupy_without_its_compiler_is_not_used(monkeypatch, caplog):
    class Precompiled:
        def __mul__(self, other):
            raise RuntimeError("libnvrtc.so.12: cannot open shared object file")

    monkeypatch.setitem(
        sys.modules, "cupy", types.SimpleNamespace(ones=lambda *_, **__: Precompiled(), float32=0)
    )
    with caplog.at_level(logging.WARNING):
        assert devices.probed_cupy.__wrapped__()[0] is None
    assert "libnvrtc" in caplog.text and "host memory" in caplog.text


def test_the_drills_pass_and_one_fails_if_a_failure_is_hidden(gpus, monkeypatch):
    from dgm_tomo.cli import gpu_drills

    machine = gpus(memory=2**26)
    words = {name: drill() for name, drill in gpu_drills.drills().items()}
    assert len(words) == 6 and "error" in words["full memory"]

    monkeypatch.setattr(gpu_drills, "_SPARE_BYTES", 2**40)
    monkeypatch.setattr(machine, "has_room", lambda size: False)
    hiding = lambda self, way, volume, views: astra.projector3d.direct_FP(self._identity, volume, out=views)  # noqa: E731
    monkeypatch.setattr(astra_bridge.AstraProjector, "_call_3d", hiding)
    with pytest.raises(gpu_drills.DrillError, match="100%"):
        gpu_drills.full_memory()
