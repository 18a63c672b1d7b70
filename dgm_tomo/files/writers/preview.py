"""The pictures beside a volume and beside a sweep of centres."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..contents import convert_length, in_fitting_unit
from .volume import Volume

_MOST_SLICES = 300  # that are read for the upright cuts


@dataclass(frozen=True, eq=False)
class SliceStop:
    """One slice as it was at its stop.

    `misfits` is the tested curve, and `threshold` is τδ, or NaN for none.
    """

    title: str
    image: np.ndarray
    residual: np.ndarray
    misfits: np.ndarray
    threshold: float


def subsample(image: np.ndarray, longest: int = 1024) -> np.ndarray:
    """Every so-many-th row and column of an image, so that neither side exceeds `longest`."""
    rows, columns = (math.ceil(length / longest) for length in image.shape)
    return image[::rows, ::columns]


def draw_preview(path: Path, volume: Volume, stop: SliceStop) -> None:
    """Write a PNG with three cuts through the volume, the curve of a stop and a residual sinogram."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 9))
    axes = figure.subplot_mosaic("ayb\nx.c", width_ratios=(1, 1, 0.9))
    figure.subplots_adjust(0.02, 0.06, 0.98, 0.95, wspace=0.22, hspace=0.22)
    (height, width), slices = volume.image_shape, volume.slices[: volume.shape[-3]]
    read = map(volume.read, slices[:: math.ceil(len(slices) / _MOST_SLICES)])
    through_row, through_column = map(
        np.array,
        zip(*((image[height // 2].copy(), image[:, width // 2].copy()) for image in read), strict=True),
    )
    ends = np.array([np.percentile(cut, [0.1, 99.9]) for cut in (stop.image, through_row, through_column)])
    low, high = ends[:, 0].min(), ends[:, 1].max()
    cuts = {
        "a": (stop.title, stop.image, (0, width, height, 0)),
        "x": (f"Row {height // 2} of every slice", through_row, (0, width, len(slices), 0)),
        "y": (f"Column {width // 2} of every slice", through_column.T, (0, len(slices), height, 0)),
    }
    for name, (title, cut, extent) in cuts.items():
        shown = axes[name].imshow(
            cut, cmap="gray", vmin=low, vmax=high if high > low else low + 1, extent=extent
        )
        axes[name].set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, figure.add_axes((0.42, 0.25, 0.2, 0.02)), orientation="horizontal").set_label(
        f"value, per {volume.unit or ('pixel' if volume.voxel_size == 1 else 'unit of length')}"
    )
    _draw_scale_bar(axes["a"], volume)
    _draw_stop(axes["b"], stop)
    limit = float(np.percentile(np.abs(stop.residual), 99.5)) or 1.0
    axes["c"].imshow(stop.residual, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    axes["c"].set(title=f"Residual sinogram (±{limit:.2g})", xticks=[], yticks=[])
    axes["c"].set(xlabel="column", ylabel="view, by angle")
    figure.savefig(path, format="png", dpi=100)


def draw_sweep(path: Path, images: np.ndarray, centers: list[float], title: str) -> None:
    """Write a PNG with the images side by side, on one grey scale, each under its centre."""
    from matplotlib.figure import Figure

    columns = math.ceil(math.sqrt(len(images) * 1.25))
    rows, side = math.ceil(len(images) / columns), min(5.0, 30 / columns)  # inches
    figure = Figure(figsize=(side * columns, 1.08 * side * rows + 0.5))
    figure.subplots_adjust(0.005, 0.005, 0.995, 1 - 0.8 / figure.get_figheight(), wspace=0.02, hspace=0.09)
    figure.suptitle(title, y=1 - 0.1 / figure.get_figheight(), fontsize=15)
    low, high = np.percentile(subsample(images[len(images) // 2]), [0.1, 99.9])
    for k, (image, center) in enumerate(zip(images, centers, strict=True), 1):
        axes = figure.add_subplot(rows, columns, k, frame_on=False)
        axes.imshow(subsample(image), cmap="gray", vmin=low, vmax=high if high > low else low + 1)
        axes.set_title(f"--center {center:g}", fontsize=13, y=1)
        axes.set_axis_off()
    figure.savefig(path, format="png", dpi=100)


def scale_bar(volume: Volume) -> tuple[float, str]:
    """A round length of up to a third of the side, in voxels and in words."""
    most, unit = volume.image_shape[1] * volume.voxel_size / 3, volume.unit
    most, unit = in_fitting_unit(most, unit) if unit else (most, None)
    power = 10 ** math.floor(math.log10(most))
    length = max(k * power for k in (1, 2, 5) if k == 1 or k * power <= most)
    name = unit.replace("u", "µ") if unit else "pixels" if volume.voxel_size == 1 else "units"
    return convert_length(length, unit, volume.unit) / volume.voxel_size, f"{length:g} {name}"


def _draw_scale_bar(axes: Any, volume: Volume) -> None:
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    bar = AnchoredSizeBar(
        axes.transData, *scale_bar(volume), "lower right", pad=0.3, size_vertical=volume.image_shape[0] / 120
    )
    axes.add_artist(bar)


def _draw_stop(axes: Any, stop: SliceStop) -> None:
    """Plot the misfit at each iteration, and the threshold."""
    axes.plot(stop.misfits, marker="." if len(stop.misfits) < 60 else "", label="misfit")
    if stop.threshold > 0:
        axes.axhline(stop.threshold, color="black", linestyle="--", label="threshold (τδ)")
    axes.set(title="The stop", xlabel="iteration", yscale="log" if stop.misfits.min() > 0 else "linear")
    axes.locator_params(axis="x", integer=True)
    axes.legend()
