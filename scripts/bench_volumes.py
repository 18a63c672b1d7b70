"""The command's time and peak memory as stacks grow. Linux only."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from common import Case, in_turns, table, timed

# The kernel's own high-water mark, which unlike getrusage does not count the parent's.
_MEASURED = (
    "import sys; from dgm_tomo.cli.main import main; status = main(); "
    "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]); sys.exit(status)"
)


def run(folder: Path, flags: str = "--angles 0:180 --layout sinograms") -> tuple[float, float]:
    """Seconds and GB."""
    line = [
        sys.executable,
        "-c",
        _MEASURED,
        "reconstruct",
        "in.tif",
        "-o",
        "out.tif",
        "--overwrite",
        *flags.split(),
    ]
    seconds, output = timed(subprocess.check_output, line, cwd=folder, stderr=subprocess.DEVNULL)
    return seconds, int(output.split()[-1]) * 1024 / 1e9


def stacks(folder: Path) -> Iterator[list[object]]:
    def write(size: int, views: int, slices: int, compressed: bool = False) -> str:
        stack = np.stack([Case("shepp_logan", size, views, 1e4).sinogram(seed) for seed in range(slices)])
        stack, compression = (stack.swapaxes(0, 1), "zlib") if compressed else (stack, None)
        tifffile.imwrite(folder / "in.tif", stack, photometric="minisblack", compression=compression)
        return f"{slices} × {views} × {size}" + ", compressed projections" * compressed

    write(64, 60, 1)
    run(folder)  # compiles
    for slices in 160, 80:
        yield [write(1024, 720, slices), *run(folder)]
    yield ["the same, uncoupled", *run(folder, "--angles 0:180 --layout sinograms --no-couple-slices")]
    yield ["the same, --bin 2", *run(folder, "--angles 0:180 --layout sinograms --bin 2")]
    flags = "--angles 0:180 --layout sinograms --workers"
    one, two = in_turns(lambda: run(folder, f"{flags} 1"), lambda: run(folder, f"{flags} 2"), rounds=2)
    yield ["the same, coupled, one core over two", f"ratio {one / two:.2f}", ""]
    yield [write(1024, 720, 80, compressed=True), *run(folder, "--angles 0:180 --layout projections")]
    yield [write(2048, 1500, 16), *run(folder)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        table("stack | seconds | peak memory, GB", stacks(Path(name)))
    (seconds,) = in_turns(lambda: subprocess.check_output([sys.executable, "-m", "dgm_tomo", "--help"]))
    print(f"\n--help: {seconds:.2f} s")
