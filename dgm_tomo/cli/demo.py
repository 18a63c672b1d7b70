"""`dgm-tomo demo`."""

import time
from pathlib import Path

import click
import numpy as np
import tifffile
from matplotlib.figure import Figure
from skimage import data, metrics, transform

from ..api import reconstruct_file
from ..errors import InputError
from ..run.progress import progress_for
from . import printing

_SIZE, _VIEWS, _SLICES, _PHOTONS = 255, 120, 4, 5000  # an odd size, where scikit-image's centre is ours
_FINER = 3


def run_demo(folder: Path) -> None:
    scan, volume, picture = (folder / name for name in ("sinograms.tif", "volume.tif", "comparison.png"))
    if any(folder.glob("*")) and not picture.exists():
        raise InputError(f"{folder} holds other files: name a new folder")
    degrees = np.linspace(0, 180, _VIEWS, endpoint=False)
    truth, sinograms = _simulate(degrees)
    folder.mkdir(parents=True, exist_ok=True)
    picture.touch()  # marks the folder as the demo's, even if this run is interrupted
    tifffile.imwrite(scan, sinograms, photometric="minisblack")

    click.echo(f"$ dgm-tomo reconstruct {scan} -o {volume} --angles 0:180")
    start = time.monotonic()
    with progress_for(True) as progress:
        report = reconstruct_file(scan, volume, "0:180", overwrite=True, progress=progress)
    printing.summary(report, str(volume), time.monotonic() - start)

    images = {
        "filtered backprojection": transform.iradon(sinograms[0].T, degrees, filter_name="shepp-logan"),
        "dgm-tomo": tifffile.imread(volume)[0],
    }
    figure = Figure(figsize=(13, 4.8), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, 3), {"object": truth, **images}.items(), strict=True):
        if image is not truth:
            psnr = metrics.peak_signal_noise_ratio(truth, image.astype(float), data_range=truth.max())
            name += f": {psnr:.1f} dB"
            click.echo(name)
        axes.imshow(image, cmap="gray", vmin=0, vmax=0.6 * truth.max())
        axes.set(title=name, xticks=[], yticks=[])
    figure.savefig(picture, dpi=100)
    click.echo(f"See {picture}")


def _simulate(degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Projected on a finer grid than the one it is reconstructed on, as a real object is."""
    fine = transform.resize(data.shepp_logan_phantom(), (_SIZE * _FINER,) * 2)
    integrals = transform.downscale_local_mean(transform.radon(fine, degrees).T, (1, _FINER)) / _FINER
    scale = 2 / integrals.max()
    counts = np.random.default_rng(0).poisson(
        _PHOTONS * np.exp(-scale * integrals), (_SLICES, *integrals.shape)
    )
    return scale * transform.downscale_local_mean(fine, _FINER), -np.log(counts / _PHOTONS).astype(np.float32)
