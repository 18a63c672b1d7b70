"""Slabs, resuming and clusters."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
from dgm_tomo import machine
from dgm_tomo.files.readers.tiff import TiffFrames
from dgm_tomo.job.destination import Destination
from tests.cases import ANGLES, disk_full_at, stack, write

posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
SLICES = 12


@pytest.fixture(scope="module")
def expected():
    return dt.reconstruct(stack(SLICES), ANGLES).volume


@pytest.fixture
def paths(tmp_path):
    return write(tmp_path / "scan.tif", stack(SLICES)), tmp_path / "volume.tif"


def slabs_of(output):
    return list(Path(f"{output}.partial").glob("run-*/slab-*.json"))


def names_beside(output):
    return sorted(path.name for path in output.parent.iterdir())


def interrupt(paths, **options):
    with disk_full_at(6):
        dt.reconstruct_file(*paths, ANGLES, slab_size=2, workers=1, **options)


@pytest.mark.parametrize(("slab_size", "workers"), [(1, 3), (5, 1), (100, 2)])
def test_the_volume_is_the_same_for_any_slabs_and_workers(paths, expected, slab_size, workers):
    report = dt.reconstruct_file(*paths, ANGLES, slab_size=slab_size, workers=workers)
    np.testing.assert_array_equal(tifffile.imread(paths[1]), expected)
    assert [record["slice"] for record in report["slices"]] == list(range(SLICES))
    assert names_beside(paths[1]) == ["scan.tif", "volume.json", "volume.png", "volume.tif"]


def test_compressed_projections_are_not_decoded_for_each_slab(paths, expected, monkeypatch):
    write(paths[0], stack(SLICES).swapaxes(0, 1), compression="zlib")
    decoded, real = [], TiffFrames._decoded
    monkeypatch.setattr(TiffFrames, "_decoded", lambda *arguments: decoded.append(1) or real(*arguments))
    dt.reconstruct_file(*paths, ANGLES, slab_size=1)
    assert (
        len(decoded) == 3 * 180 + 3
    )  # the samples, the trial of coupling, unpacking; three for stuck pixels
    np.testing.assert_array_equal(tifffile.imread(paths[1]), expected)


def test_memory_does_not_grow_with_the_slices(tmp_path):
    def peak(count):
        source = write(tmp_path / "scan.tif", np.tile(stack(), (count // 3, 1, 1)))
        tracemalloc.start()
        dt.reconstruct_file(source, tmp_path / "volume.tif", ANGLES, iterations=1, workers=2, overwrite=True)
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    peak(12)  # imports
    limit = peak(30) + 0.1 * 270 * stack()[0].nbytes
    # Once in a while Python enlarges its own table of names, by megabytes. A leak would show both times.
    assert peak(300) < limit or peak(300) < limit


def test_a_full_disk_keeps_the_finished_slabs(paths, expected):
    interrupt(paths)
    assert names_beside(paths[1]) == ["scan.tif", "volume.tif.partial"]
    with pytest.raises(dt.InputError, match="--resume"):
        dt.reconstruct_file(*paths, ANGLES)
    counts = []
    dt.reconstruct_file(
        *paths, ANGLES, resume=True, slab_size=5, progress=lambda done, _: counts.append(done)
    )
    assert counts[0] >= 4
    assert counts == list(range(counts[0], SLICES + 1))
    np.testing.assert_array_equal(tifffile.imread(paths[1]), expected)


def test_changes_are_refused_by_name_and_cost_nothing(paths):
    interrupt(paths)
    with pytest.raises(dt.InputError, match="as --correct"):
        dt.reconstruct_file(*paths, ANGLES, resume=True, correct="auto,-rings")
    kept = slabs_of(paths[1])
    for angles, options, name in (ANGLES, {"penalty": "tv"}, "--penalty"), (ANGLES + 0.1, {}, "--angles"):
        with pytest.raises(dt.InputError, match=f"as {name}"):
            dt.reconstruct_file(*paths, angles, resume=True, **options)
    write(paths[0], 2 * stack(SLICES))
    with pytest.raises(dt.InputError, match="the input changed"):
        dt.reconstruct_file(*paths, ANGLES, resume=True)
    state = Path(f"{paths[1]}.partial/state.json")
    state.write_text(json.dumps({**json.loads(state.read_text()), "format_version": 2}))
    with pytest.raises(dt.InputError, match="format version 2"):
        dt.reconstruct_file(*paths, ANGLES, resume=True)
    assert slabs_of(paths[1]) == kept


def test_an_old_volume_stays_until_the_new_one_is_whole(paths, expected):
    paths[1].write_bytes(b"old")
    interrupt(paths, overwrite=True)
    assert paths[1].read_bytes() == b"old"
    dt.reconstruct_file(*paths, ANGLES, resume=True)
    np.testing.assert_array_equal(tifffile.imread(paths[1]), expected)


@pytest.mark.parametrize("moved", [False, True])
def test_a_run_that_dies_while_publishing_can_be_resumed(paths, expected, monkeypatch, moved):
    real = Destination.publish

    def die(self, folder):
        real(self, folder) if moved else (folder / "report").replace(self.report)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Destination, "publish", die)
        dt.reconstruct_file(*paths, ANGLES)
    assert len(dt.reconstruct_file(*paths, ANGLES, resume=True)["slices"]) == SLICES
    np.testing.assert_array_equal(tifffile.imread(paths[1]), expected)


@posix_only
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_killed_run_resumes_to_the_same_volume_and_excludes_others(paths, name):
    flags = ["--angles", "0:180", "--iterations", "150", "--slab-size", "1", "--workers", "1"]
    line = [sys.executable, "-m", "dgm_tomo", "reconstruct", paths[0], "-o", paths[1], *flags]

    def hear_interrupts():  # a background shell ignores them, and its children inherit that
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True, preexec_fn=hear_interrupts) as process:
        while not slabs_of(paths[1]) and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(dt.InputError, match="another run"):
                dt.reconstruct_file(*paths, "0:180", overwrite=True)
        finally:
            process.send_signal(getattr(signal, name))
            process.send_signal(signal.SIGCONT)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == (1 if name == "SIGINT" else -9)
    assert 0 < len(slabs_of(paths[1])) < SLICES
    assert not paths[1].exists()
    dt.reconstruct_file(*paths, "0:180", iterations=150, resume=True)
    whole = dt.reconstruct(stack(SLICES), np.linspace(0, np.pi, 180, endpoint=False), iterations=150)
    np.testing.assert_array_equal(tifffile.imread(paths[1]), whole.volume)


def test_too_little_disk_or_memory_is_refused_first(paths, monkeypatch):
    with pytest.raises(dt.InputError, match="--max-memory"):
        dt.reconstruct_file(*paths, ANGLES, max_memory="1M")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(0, 0, 1000))
    with pytest.raises(dt.InputError, match="GB free"):
        dt.reconstruct_file(*paths, ANGLES)
    assert names_beside(paths[1]) == ["scan.tif"]


def test_a_cgroups_limit_counts_and_so_does_its_parents(tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "job/memory.max").write_text("1\n")
    (tmp_path / "membership").write_text("0::/job/step\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    assert machine.usable_memory() == 0


@posix_only
def test_a_cluster_gives_the_same_volume_even_if_a_worker_dies(paths, expected):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(done, total):
            if done and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        dt.reconstruct_file(*paths, ANGLES, client=client, slab_size=1, progress=kill_one)
        assert not victims
        np.testing.assert_array_equal(tifffile.imread(paths[1]), expected)
        dt.reconstruct_file(
            paths[0], paths[1].with_name("slices"), ANGLES, scheduler=cluster.scheduler_address
        )
    np.testing.assert_array_equal(tifffile.imread(sorted(paths[1].with_name("slices").iterdir())), expected)
