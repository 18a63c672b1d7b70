"""From counts to line integrals: the logarithm, telling the two apart, and the curve for beam hardening.

That curve, y + a·y², makes hardened line integrals proportional to path lengths.
"""

from typing import Any

import numpy as np

from ..errors import InputError, Notice, warn
from .air import band_means, contrast_of, find_air
from .gaps import fill_gaps
from .stacks import as_float32, checked_stack, for_each_slice

LINE_INTEGRALS, INTENSITIES = "line-integrals", "intensities"
NO_AIR = Notice(
    "no-air", "no air shows beside the object, so its brightest part stands for the open beam", "give flats"
)
# 12 and 14 bits may fill 16.
_SATURATION_COUNTS = [2**bits - 1 for bits in (8, 10, 12, 14, 15, 16, 18, 20, 24)] + [65520, 65532]
_MOST_ATTENUATION = 20  # no detector measures a larger line integral

_LEAST_HARDENING = 0.03  # a·y at the longest path: a pilot's own errors make up to this much


def line_integrals(counts: Any, flats: Any = None, darks: Any = None) -> np.ndarray:
    """−log((counts − dark) / (flat − dark)), with NaN where either difference is not positive.

    `reconstruct` repairs or leaves out the NaNs.

    Parameters
    ----------
    counts
        (slices, angles, columns) or (angles, columns).
    flats, darks
        Like `counts` with frames in place of angles, or without that axis, or one number. Frames are
        averaged. Without flats, the air beside the object stands for the open beam.
    """
    counts = as_float32(checked_stack(counts, name="counts")[...])
    dark = _mean_field("darks", 0 if darks is None else darks, counts.shape)
    if flats is not None:
        return minus_log(counts, _mean_field("flats", flats, counts.shape), dark)

    def against_air(sinogram: np.ndarray) -> np.ndarray:
        integrals = minus_log(sinogram, brightest(sinogram), 0)
        if air := find_air(fill_gaps(integrals)):
            return integrals - air.correction(however_small=True)
        warn(NO_AIR)
        return integrals

    return for_each_slice(against_air, counts - dark)


def _mean_field(name: str, frames: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The mean of the flats or the darks, shaped to broadcast over counts of that `shape`."""
    field = as_float32(np.atleast_1d(frames))
    if field.ndim == len(shape):
        field = field.mean(axis=-2)
    if field.shape not in ((1,), shape[-1:], (*shape[:-2], shape[-1])):
        expected = ", ".join(map(str, (*shape[:-2], "frames", shape[-1])))
        raise InputError(f"expected {name} of shape ({expected}); got {np.shape(frames)}")
    return field[..., None, :]


def minus_log(counts: np.ndarray, flat: Any, dark: Any) -> np.ndarray:
    """−log((counts − dark) / (flat − dark)), with NaN where either difference is not positive."""
    values, open_beam = counts - dark, np.asarray(flat - dark, np.float32)
    unusable = None if values.min() > 0 and open_beam.min() > 0 else ~((values > 0) & (open_beam > 0))
    with np.errstate(all="ignore"):
        np.log(np.divide(open_beam, values, out=values), out=values)
    if unusable is not None:
        values[unusable] = np.nan
    return values


def is_saturated(counts: np.ndarray, top: float | None = None) -> np.ndarray:
    """Which counts are at the end of a converter's range: 255, 4095, 65535 and so on, or a known `top`."""
    return np.isin(counts, _SATURATION_COUNTS) if top is None else counts >= top


def brightest(counts: np.ndarray) -> float:
    """The open beam, as far as a sinogram without flats shows it."""
    return float(np.percentile(band_means(fill_gaps(counts)), 99.5))


# Line integrals or intensities?


def kind_of_values(sinogram: np.ndarray) -> str | None:
    """Whether a sinogram holds line integrals or intensities. None if it does not decide.

    An object raises line integrals and lowers intensities.
    """
    if not contrast_of(sinogram):
        return None
    bands = band_means(sinogram, 48)
    low, high = np.median(bands.min(axis=1)), np.median(bands.max(axis=1))
    heights = (bands - bands.min(axis=1, keepdims=True)) / (high - low)
    tops = (bands.max(axis=1, keepdims=True) - bands) / (high - low)
    air_is_low, air_is_high = _has_flat_edge(heights), _has_flat_edge(tops) and low > -0.1 * high
    if air_is_low and (not air_is_high or abs(low) < 0.01 * high):
        return LINE_INTEGRALS
    if air_is_high and (not air_is_low or abs(high - 1) < 0.05):
        return INTENSITIES
    # No air shows. A dome is a cut-off object or the beam's profile; a bowl, a shadow or a tube.
    dome = np.mean(heights[:, len(bands.T) // 4 : -len(bands.T) // 4]) - np.mean(heights[:, [0, -1]])
    if high > _MOST_ATTENUATION:
        are_counts = np.array_equal(sinogram, np.round(sinogram))
        return INTENSITIES if dome < -0.15 and are_counts else None
    return LINE_INTEGRALS if dome > 0.15 else None


def _has_flat_edge(distances: np.ndarray) -> bool:
    """Whether, on either side, most views lie level and close to the extreme they are measured from."""
    return any(
        np.mean(side[:, 0] < 0.2) > 0.8 and abs(np.median(side[:, 1] - side[:, 0])) < 0.02
        for side in (distances, distances[:, ::-1])
    )


# Beam hardening.


def undo_hardening(sinogram: np.ndarray, hardening: float) -> np.ndarray:
    """y + a·y² with a = `hardening`. Negative values stay as they are."""
    return sinogram + np.float32(hardening) * np.maximum(sinogram, 0) ** 2 if hardening else sinogram


def hardening_of(values: np.ndarray, squares: np.ndarray, flat: np.ndarray) -> float:
    """The a ≥ 0 that makes y + a·y² most nearly proportional to `flat`, by least squares.

    `flat` is the projections of a pilot image whose parts were made even. `squares` is given apart from
    `values`, as both may be binned.
    """
    terms = np.stack([values.ravel(), squares.ravel()], axis=1).astype(float)
    linear, quadratic = np.linalg.lstsq(terms, flat.ravel())[0]
    return float(quadratic / linear) if linear > 0 and quadratic > 0 else 0.0


def scale_between(values: np.ndarray, flat: np.ndarray) -> float:
    """The factor c in `values` ≈ c·`flat`, with `flat` as in `hardening_of`."""
    return float(np.sum(values**2, dtype=float) / np.sum(values * flat, dtype=float))


def is_clear_hardening(hardening: float, values: np.ndarray) -> bool:
    """Whether that hardening bends the longest paths by more than a pilot's own errors could."""
    return bool(hardening * np.percentile(values, 99) > _LEAST_HARDENING)
