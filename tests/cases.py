"""Scans that many tests share. The base case is an asymmetric object, 128 columns, 180 views."""

import contextlib
import errno
import functools

import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from dgm_tomo.files.writers.tiff import TiffVolume
from dgm_tomo.projectors.astra_bridge import astra_installed, has_gpu

N = 128
ANGLES = np.arange(180) * np.pi / 180
FULL_TURN = 2 * ANGLES
SCALE = 1 / 50  # gives line integrals up to about 2

needs_astra = pytest.mark.skipif(not astra_installed(), reason="ASTRA has no wheel for this platform")
needs_gpu = pytest.mark.skipif(not has_gpu(), reason="no CUDA GPU")
needs_no_gpu = pytest.mark.skipif(has_gpu(), reason="tests a machine without a GPU")


def frozen(array):
    array.flags.writeable = False
    return array


def scan_of(thing, angles=ANGLES, columns=N, center=None, photons=1e4, source=None, seed=0):
    rays = phantoms.parallel_rays(angles, columns, center)
    if source:
        rays = phantoms.fan_rays(angles, columns, source, center)
    return frozen(phantoms.photon_noise(SCALE * thing.integrals(rays), photons, seed=seed))


@functools.cache
def sinogram(center=None, photons=1e4, seed=0):
    return scan_of(phantoms.asymmetric(N), center=center, photons=photons, seed=seed)


@functools.cache
def stack(slices=3, center=None):
    return frozen(np.stack([sinogram(center, seed=k) * np.float32(1 + k / 10) for k in range(slices)]))


@functools.cache
def truth(size=N):
    return frozen(SCALE * phantoms.asymmetric(N).image(size))


@functools.cache
def clean_result():
    return dt.reconstruct(sinogram(), ANGLES)


def error(found, expected):
    assert np.shape(found) == np.shape(expected)
    return float(np.linalg.norm(np.asarray(found, float) - expected) / np.linalg.norm(expected))


@contextlib.contextmanager
def disk_full_at(first_lost):
    """The run within must fail as it writes that slice."""
    real = TiffVolume.write

    def write_until_full(self, index, image):
        if index >= first_lost:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(self, index, image)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(TiffVolume, "write", write_until_full)
        yield


def write(path, array, **options):
    tifffile.imwrite(path, array, **{"photometric": "minisblack", **options})
    return path
