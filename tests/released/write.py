"""Writes this folder's files. Run it here, with the release to be remembered first on PYTHONPATH."""

import contextlib
import os
import sys
from pathlib import Path

import numpy as np
import tifffile

import dgm_tomo as dt

STAMP = 1_700_000_000 * 10**9  # resuming checks the input's time, which git does not keep
RUNS = {
    "with_flats": {"flats": 3e4, "darks": 100, "slices": "2:11", "layout": "projections"},
    "guessed": {"layout": "projections", "penalty": "tv"},
}


def stop_after_four(done, total):
    if done > 4:
        raise KeyboardInterrupt


def write(folder):
    import phantoms

    rays = phantoms.parallel_rays(np.arange(40) * np.pi / 40, 32, center=16.2)
    exact = phantoms.asymmetric(32).integrals(rays) / 15
    counts = 100 + np.random.default_rng(0).poisson(29_900 * np.exp(-exact[:, None]), (40, 12, 32))
    folder.mkdir()
    os.chdir(folder)
    tifffile.imwrite("scan.tif", np.uint16(counts), photometric="minisblack", compression="zlib")
    os.utime("scan.tif", ns=(STAMP, STAMP))
    for name, options in RUNS.items():
        dt.reconstruct_file("scan.tif", "whole.tif", "0:180", **options)
        Path("whole.json").rename(f"{name}_report.json")
        for suffix in "tif", "png":
            Path(f"whole.{suffix}").unlink()
        with contextlib.suppress(KeyboardInterrupt):
            slowly = {"slab_size": 2, "workers": 1, "progress": stop_after_four}
            dt.reconstruct_file("scan.tif", f"{name}.tif", "0:180", **slowly, **options)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
