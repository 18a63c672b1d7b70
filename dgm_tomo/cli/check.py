"""`dgm-tomo check`."""

import importlib.metadata
import platform

import click

from ..errors import InputError
from ..machine import usable_cores, usable_memory
from ..options import BACKENDS
from ..projectors import astra_bridge, devices
from ..projectors.backends import backends_for, choose_backend
from ..projectors.devices import load_astra
from ..version import __version__
from .selftest import GEOMETRIES, examine

_LIBRARIES = ("astra", "cupy", "cuda-toolkit", "ducc", "h5py", "numba", "numpy", "scipy", "tifffile")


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
                ""
                ""
                ""
                ""
                ""
                ""
                ""
                ""
                ""
                ""
                ""
                ""
                ""
                ""
                ""
                f"{verdict.projection_error:>11.2%}{verdict.adjoint_mismatch:>9.0e}{verdict.image_error:>8.1%}"
                f"{1e3 * verdict.seconds:>7.1f} ms  {'ok' if verdict.passed else 'FAILED'}{chosen}"
            )
    click.echo(
        "\nprojection: error against exact line integrals. adjoint: distance from the exact transpose.\n"
        "image: error of a reconstruction. pair: time of one forward and one back projection."
    )
    return (_run_drills() if astra_bridge.has_gpu() else True) and passed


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


def _run_drills() -> bool:
    from .gpu_drills import drills

    click.echo()
    passed = True
    for name, drill in drills().items():
        try:
            click.echo(f"{name:<15}ok: {drill()}")
        except Exception as error:  # one failure must not hide the others
            click.echo(f"{name:<15}FAILED: {type(error).__name__}: {' '.join(str(error).split())[-300:]}")
            passed = False
    return passed
