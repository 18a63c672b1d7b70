"""The picture beside a volume: a slice, the curve of its stop and its residual sinogram."""

import math
from pathlib import Path

import numpy as np


def thinned(image: np.ndarray, longest: int = 1024) -> np.ndarray:
    rows, columns = (math.ceil(length / longest) for length in image.shape)
    return image[::rows, ::columns]


def draw_preview(
    path: Path, title: str, image: np.ndarray, residual: np.ndarray, misfits: np.ndarray, threshold: float
) -> None:
    """`misfits` is the curve that the stop tested, and `threshold` is τδ, or NaN if there is none."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 7))
    axes = figure.subplot_mosaic("ab\nac", width_ratios=(3, 2))
    figure.subplots_adjust(0.02, 0.08, 0.98, 0.94, wspace=0.36, hspace=0.35)
    low, high = np.percentile(image, [0.1, 99.9])
    shown = axes["a"].imshow(image, cmap="gray", vmin=low, vmax=high if high > low else low + 1)
    figure.colorbar(shown, ax=axes["a"], fraction=0.045, pad=0.02)
    axes["a"].set(title=title, xticks=[], yticks=[])

    axes["b"].plot(misfits, marker="." if len(misfits) < 60 else "", label="‖Ax − y‖")
    if threshold > 0:
        axes["b"].axhline(threshold, color="black", linestyle="--", label="τδ")
    axes["b"].set(title="The stop", xlabel="iteration", yscale="log" if misfits.min() > 0 else "linear")
    axes["b"].locator_params(axis="x", integer=True)
    axes["b"].legend()

    limit = float(np.percentile(np.abs(residual), 99.5)) or 1.0
    axes["c"].imshow(residual, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    axes["c"].set(title=f"Residual sinogram (±{limit:.2g})", xticks=[], yticks=[])
    axes["c"].set(xlabel="column", ylabel="view, by angle")
    figure.savefig(path, format="png", dpi=100)
