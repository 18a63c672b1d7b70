import os
import subprocess
import sys
import threading

import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from dgm_tomo.files.formats import contents_of
from dgm_tomo.files.writers.tiff import TiffVolume
from dgm_tomo.run import arrays as module
from tests.cases import ANGLES, SCALE, N, error, stack


@pytest.mark.parametrize(
    "thing", [phantoms.asymmetric(N), phantoms.Ellipsoids([phantoms.Ellipsoid(1, (0, 0), (9, 9))])]
)
def test_stripes_can_be_removed_from_data_without_noise(thing):
    exact = SCALE * thing.integrals(phantoms.parallel_rays(ANGLES, N))
    assert error(dt.prepare.remove_stripes(exact), exact) < 0.1


def test_the_loops_compile_where_no_cache_can_be_written():
    script = (
        "from numba.core import caching\n"
        "def refuse(self):\n"
        "    if 'dgm-tomo-' not in self.get_cache_path():\n"
        "        raise PermissionError\n"
        "    ensure(self)\n"
        "ensure, caching._CacheLocator.ensure_cache_path = caching._CacheLocator.ensure_cache_path, refuse\n"
        "import numpy as np; from dgm_tomo.model.mass_limit import _clip_at_zero\n"
        "assert _clip_at_zero(*np.ones((3, 2, 2), np.float32), 0.0)[0] == 4"
    )
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)


def test_the_main_thread_never_waits_for_long_so_ctrl_c_acts_on_windows(monkeypatch):
    real, endless = threading.Condition.wait, []

    def wait(self, timeout=None):
        callers = [sys._getframe(depth).f_code.co_name for depth in (2, 3)]
        if (
            timeout is None
            and threading.current_thread() is threading.main_thread()
            and "start" not in callers
        ):
            endless.append(callers)
        return real(self, timeout)

    monkeypatch.setattr(threading.Condition, "wait", wait)
    real_solve = module._in_memory
    monkeypatch.setattr(module, "_in_memory", lambda *given: (endless.clear(), real_solve(*given))[1])
    dt.reconstruct(stack(), ANGLES)
    assert not endless


def test_nanometres_given_in_metres_fit_the_tiffs_tags(tmp_path):
    TiffVolume(tmp_path / "v.tif", range(2), (8, 8), 1.5e-10, "m").create()
    found = contents_of(tmp_path / "v.tif")
    assert (found.pixel_size, found.length_unit) == (0.15, "nm")
    with tifffile.TiffFile(tmp_path / "v.tif") as tiff:
        assert tiff.imagej_metadata["spacing"] == 0.15
