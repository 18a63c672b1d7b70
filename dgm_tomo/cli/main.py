"""The `dgm-tomo` command. Heavy imports wait inside the commands, so that help is instant."""

import dataclasses
import textwrap
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from .. import flags
from ..errors import InputError
from ..options import Options
from ..version import __version__
from . import printing


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__)
def command() -> None:
    """Iterative CT reconstruction that stops itself."""


@command.command(
    cls=flags.GroupedCommand, params=flags.flags_of_reconstruct(), short_help="Make a volume from a scan."
)
@click.argument("input", type=click.Path(path_type=Path, readable=False))
def reconstruct(input: Path, output: str, **options: Any) -> None:
    """Reconstruct INPUT into a volume, with a report and a picture beside it.

    INPUT is a TIFF stack, a folder or quoted glob of TIFF or PNG files, an HDF5, MRC or .npy file, or a Nikon
    .xtekct, Zeiss .txrm or SkyScan .log. What it does not record is found from the data, and printed.

    \b
    Examples:
      dgm-tomo reconstruct scan.xtekct -o volume.tif
      dgm-tomo reconstruct projections/ --angles 0:180 --flats flats/ --darks darks/ -o volume.tif
      dgm-tomo reconstruct scan.h5 --bin 2 --slices 200:202 -o look.tif
      dgm-tomo reconstruct scan.h5 --like look.json --slices : -o volume.h5
      dgm-tomo reconstruct tilts.mrc --penalty tv --dtype uint16 -o volume.zarr
    """
    from ..api import reconstruct_file
    from ..run.progress import progress_for

    start, has_run = time.monotonic(), False
    with progress_for(not options["quiet"]) as show:

        def progress(done: int, total: int) -> None:
            nonlocal has_run
            has_run = True
            show(done, total)

        report = reconstruct_file(input, output, progress=progress, **flags.given(options))
    if not options["quiet"] and (has_run or not options["skip_existing"]):
        printing.summary(report, output, time.monotonic() - start)


@command.command(
    cls=flags.GroupedCommand, params=flags.flags_of_sweep(), short_help="Try a range of centres."
)
@click.argument("input", type=click.Path(path_type=Path, readable=False))
def sweep(input: Path, output: str, center: str, **options: Any) -> None:
    """Reconstruct one slice of INPUT for each centre in a range, as a stack and a labelled picture.

    The right centre gives the sharpest slice, without arcs or doubled edges. --slices chooses the slice, and
    --region enlarges a part of it in the picture.

    \b
    Examples:
      dgm-tomo sweep scan.h5 --center 1010:1030:1 -o sweep.tif
    """
    from ..job.sweep import centers_in, run_sweep
    from ..run.progress import progress_for

    start, centers, checked = time.monotonic(), centers_in(center), _checked(options)
    checked = dataclasses.replace(checked, center=None)  # that of --like
    with progress_for(not checked.quiet) as progress:
        listing = run_sweep(input.expanduser(), output, centers, checked, progress)
    if not checked.quiet:
        found = listing["found_center"]
        printing.labelled(
            {
                "slice": str(listing["slice"]),
                "centers": f"{len(centers)}, from {centers[0]:g} on the first page to {centers[-1]:g}",
                "found center": "none, as the data do not show it" if found is None else f"{found:g}",
                "wrote": printing.written(output, time.monotonic() - start),
            }
        )


def _checked(parsed: dict[str, Any]) -> Options:
    from ..job.earlier import with_settings_like

    return Options.for_files(with_settings_like(flags.given(parsed)))


@command.command(
    cls=flags.GroupedCommand,
    params=flags.flags_of_inspect(),
    short_help="Show how a scan would be read.",
)
@click.argument("input", type=click.Path(path_type=Path, readable=False))
def inspect(input: Path, **options: Any) -> None:
    """Show how INPUT would be read, and every guess, without reconstructing."""
    from ..inputs.opening import open_input
    from ..job.earlier import plan_like

    checked = _checked(options)
    plan = plan_like(open_input(input.expanduser(), checked), checked)
    click.echo("\n".join(plan.in_words()))
    for notice in plan.notices:
        printing.warning(notice)


@command.command(short_help="Simulate a scan and reconstruct it.")
@click.argument("folder", default="dgm-tomo-demo", type=click.Path(path_type=Path, file_okay=False))
def demo(folder: Path) -> None:
    """Simulate a noisy scan in FOLDER, reconstruct it, and show it beside filtered backprojection."""
    from .demo import run_demo

    run_demo(folder)


@command.command(short_help="Test this machine's back ends.")
def check() -> None:
    """List this machine's back ends, and test the accuracy, adjoint and speed of each.

    With a GPU, this also tries what can go wrong there, and fills its memory for a moment. Paste the output
    into a bug report.
    """
    from ..projectors.astra_bridge import has_gpu
    from .check import run_checks
    from .gpu_drills import run_drills

    passed = run_checks()
    if has_gpu():
        passed &= run_drills()
    if not passed:
        raise click.ClickException("a back end failed its checks: choose another with --backend")


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status: 0 done, 2 bad input or usage, 1 anything else."""
    try:
        with printing.library_messages():
            command.main(arguments, "dgm-tomo", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        return 2
    except click.ClickException as error:
        message = error.format_message()
        if message.startswith("Got unexpected extra arguments"):
            message = f"give one INPUT, and put a glob in quotes. {textwrap.shorten(message, 120)}"
        return printing.error(message, error.exit_code)
    except InputError as error:
        return printing.error(str(error), 2)
    except click.Abort:
        return printing.error("interrupted. Any finished slabs are kept: continue with --resume", 1)
    except Exception as error:
        from ..projectors.devices import is_device_error

        if not (isinstance(error, OSError | MemoryError) or is_device_error(error)):
            raise
        cause = str(error) or "out of memory (see --max-memory)"
        return printing.error(
            f"{cause}. Any finished slabs are kept: mend that, and continue with --resume", 1
        )
    return 0
