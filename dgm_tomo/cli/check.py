"""`dgm-tomo check`: each back end against an object whose line integrals are known exactly."""

import importlib.metadata
import platform
import time
from dataclasses import dataclass

import click
import numpy as np

from ..errors import InputError
from ..geometry.beams import ConeBeam, FanBeam, Geometry, ParallelBeam
from ..linear.operators import SUSPECT_MISMATCH, adjoint_mismatch
from ..machine import usable_cores, usable_memory
from ..options import BACKENDS, Options
from ..projectors import astra_bridge, devices
from ..projectors.backends import backends_for, choose_backend
from ..projectors.devices import load_astra
from ..projectors.public import projector
from ..run.arrays import reconstruct_arrays
from ..run.progress import logging_unless
from ..solver.arrays import norm
from ..version import __version__

_LIBRARIES = ("astra", "cupy", "cuda-toolkit", "ducc", "h5py", "numba", "numpy", "scipy", "tifffile")
SIZE, ROWS, CENTER = 128, 32, 65.3
_ANGLES = np.linspace(0, 2 * np.pi, 120, endpoint=False)
GEOMETRIES: dict[str, Geometry] = {
    "parallel": ParallelBeam(_ANGLES + np.tile([0, 0.02], 60)),
    "fan": FanBeam(_ANGLES, 400, 400, 2),
    "cone": ConeBeam(_ANGLES, 400, 400, 2),
}
_BLOBS = [
    (1.0, (20, 8, 3), 4.0),
    (0.6, (-25, 15, -4), 3.0),
    (0.8, (4, -30, 0), 4.5),
]  # value, (x, y, z), width


def run_checks() -> bool:
    """Whether every back end that is present passed."""
    click.echo("\n".join(_machine()) + "\n")
    click.echo(f"{'back end':<12}{'geometry':<10}{'projection':>11}{'adjoint':>9}{'image':>8}{'pair':>10}")
    passed = True
    for backend in BACKENDS[1:]:
        for name, geometry in GEOMETRIES.items():
            if backend not in backends_for(geometry):
                continue
            click.echo(f"{backend:<12}{name:<10}", nl=False)
            try:
                choose_backend(geometry, backend)
            except InputError as error:
                click.echo(f"  not available: {str(error).split(':')[0]}")
                continue
            try:
                verdict = examine(geometry, backend)
            except Exception as error:  # one broken back end must not hide the others
                click.echo(f"  FAILED: {error}")
                passed = False
                continue
            passed &= verdict.passed
            chosen = ", the default" if choose_backend(geometry, "auto") == backend else ""
            click.echo(
                f"{verdict.projection_error:>11.2%}{verdict.adjoint_mismatch:>9.0e}"
                f"{verdict.image_error:>8.1%}{1e3 * verdict.seconds:>7.1f} ms  "
                f"{'ok' if verdict.passed else 'FAILED'}{chosen}"
            )
    click.echo(
        "\nprojection: error against exact line integrals. adjoint: distance from the exact transpose.\n"
        "image: error of a reconstruction. pair: time of one forward and one back projection."
    )
    return passed


def _machine() -> list[str]:
    """All that a bug report needs."""
    installed = {
        (d.name or "").lower().replace("_", "-"): d.version for d in importlib.metadata.distributions()
    }
    lines = [
        f"dgm-tomo {__version__}, Python {platform.python_version()}, {platform.platform()}",
        ", ".join(
            f"{name} {version}" for name, version in sorted(installed.items()) if name.startswith(_LIBRARIES)
        ),
        f"{usable_cores()} cores, {usable_memory() / 1e9:.1f} GB of memory",
    ]
    if not astra_bridge.has_gpu():
        return [*lines[:-1], f"{lines[-1]}, no CUDA GPU"]
    lines += [load_astra().get_gpu_info(gpu) for gpu in range(devices.gpu_count())]
    if cause := devices.probed_cupy()[1]:
        return [*lines, f"Arrays in host memory. CuPy: {cause}"]
    return [
        *lines,
        f"Arrays in GPU memory, of which at least {devices.least_free_bytes() / 1e9:.1f} GB are free",
    ]


@dataclass(frozen=True)
class Verdict:
    """Relative errors, and the time of one forward and one back projection."""

    projection_error: float
    adjoint_mismatch: float
    image_error: float
    seconds: float

    @property
    def passed(self) -> bool:
        return (
            self.projection_error < 0.03
            and self.adjoint_mismatch < SUSPECT_MISMATCH
            and self.image_error < 0.1
        )


def examine(geometry: Geometry, backend: str) -> Verdict:
    image, exact = true_image(geometry.is_3d), integrals(geometry)
    A = projector(geometry, SIZE, backend, center=CENTER, rows=ROWS if image.ndim == 3 else None)
    error, mismatch = norm(A.forward(image) - exact) / norm(exact), adjoint_mismatch(A, exact)
    start = time.perf_counter()
    A.adjoint(A.forward(image))
    seconds = time.perf_counter() - start
    # Several slices, so that on a GPU the batches and the device arrays are tried too.
    stack = exact if image.ndim == 3 else np.stack([exact] * 3)
    options = Options(center=CENTER, backend=backend, max_iterations=25)
    with logging_unless(quiet=True):  # its lines would break into the table
        # Pilots would run on another back end.
        volume = reconstruct_arrays(stack, geometry, options, pilots=False)[0].volume
    return Verdict(
        error, mismatch, norm(volume - image) / norm(np.broadcast_to(image, volume.shape)), seconds
    )


def true_image(three_d: bool) -> np.ndarray:
    axis = np.arange(SIZE) - (SIZE - 1) / 2
    x, y, z = axis, -axis[:, None], (np.arange(ROWS) - (ROWS - 1) / 2)[:, None, None] if three_d else 0
    parts = (
        v * np.exp(-((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / (2 * w**2)) for v, (a, b, c), w in _BLOBS
    )
    return np.asarray(sum(parts), np.float32)


def integrals(geometry: Geometry) -> np.ndarray:
    """A Gaussian's line integral depends only on the line's distance from its middle."""
    cos, sin = np.cos(geometry.angles)[:, None], np.sin(geometry.angles)[:, None]
    u, source = np.arange(SIZE) - CENTER, geometry.source_in_voxels
    v = (np.arange(ROWS) - (ROWS - 1) / 2)[:, None, None] if geometry.is_3d else 0
    total = 0
    for value, (x, y, z), width in _BLOBS:
        along, depth, up = x * cos + y * sin - u, y * cos - x * sin, z - v
        on_ray = (along * u / source + depth + up * v / source) ** 2 / (1 + (u**2 + v**2) / source**2)
        total += (
            value
            * width
            * np.sqrt(2 * np.pi)
            * np.exp((on_ray - along**2 - depth**2 - up**2) / (2 * width**2))
        )
    return np.asarray(total, np.float32)
