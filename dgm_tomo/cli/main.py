"""The `dgm-tomo` command. Heavy imports wait inside the commands, so that help is instant."""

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
def reconstruct(input: Path, output: Path, **options: Any) -> None:
    """Reconstruct INPUT into a volume, with a report and a picture beside it.

    INPUT is a TIFF stack, a folder or quoted glob of TIFF files, an HDF5 or MRC file, or a Nikon .xtekct,
    Zeiss .txrm or SkyScan .log. What it does not record is found from the data, and printed.

    \b
    Examples:
      dgm-tomo reconstruct scan.xtekct -o volume.tif
      dgm-tomo reconstruct projections/ --angles 0:180 --flats flats/ --darks darks/ -o volume.tif
      dgm-tomo reconstruct scan.h5 --bin 2 --slices 200:202 -o look.tif
      dgm-tomo reconstruct tilts.mrc --penalty tv --dtype uint16 -o volume.zarr
    """
    from ..api import reconstruct_file

    start = time.monotonic()
    with printing.progress_bar() as progress:
        report = reconstruct_file(input, output, progress=progress, **flags.given(options))
    printing.summary(report, output, time.monotonic() - start)


@command.command(
    cls=flags.GroupedCommand,
    params=flags.flags_of_inspect(),
    short_help="Show how a scan would be read.",
)
@click.argument("input", type=click.Path(path_type=Path, readable=False))
def inspect(input: Path, **options: Any) -> None:
    """Show how INPUT would be read, and every guess, without reconstructing."""
    from ..inputs.opening import open_input
    from ..job.plan import make_plan

    plan = make_plan(open_input(input, Options.for_files(flags.given(options))))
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
