"""`dgm-tomo check`."""

import click

from ..errors import InputError
from ..machine import usable_cores, usable_memory
from ..projectors import astra_bridge, devices
from ..projectors.backends import BACKENDS, backends_for, choose_backend
from .selftest import GEOMETRIES, examine


def run_checks() -> bool:
    """Whether every back end that is present passed."""
    gpus = "no CUDA GPU"
    if astra_bridge.has_gpu():
        place = "GPU memory" if devices.cupy() else "host memory (no CuPy)"
        gpus = f"{devices.gpu_count()} GPU(s), arrays in {place}"
    click.echo(f"{usable_cores()} cores, {usable_memory() / 1e9:.1f} GB of memory, {gpus}\n")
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
                f"{verdict.projection_error:>11.2%}{verdict.adjoint_mismatch:>9.0e}{verdict.image_error:>8.1%}"
                f"{1e3 * verdict.seconds:>7.1f} ms  {'ok' if verdict.passed else 'FAILED'}{chosen}"
            )
    click.echo(
        "\nprojection: error against exact line integrals. adjoint: distance from the exact transpose.\n"
        "image: error of a reconstruction. pair: time of one forward and one back projection."
    )
    return passed
