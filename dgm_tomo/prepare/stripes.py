"""Stripes in sinograms, which become rings in images."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .air import contrast_of
from .gaps import fill_gaps
from .stacks import checked_stack, for_each_slice

LEAST_STRIPE_VIEWS = 48  # with fewer, the object's own detail stays in the mean view and passes for stripes


def remove_stripes(sinograms: Any, angles: ArrayLike | None = None) -> np.ndarray:
    """Remove dead, large and small stripes with Algotom's combined filter, sized to the detector.

    Takes line integrals. Give `angles` if the views are not in order. NaNs stay where they are.
    """
    sinograms = checked_stack(sinograms, None if angles is None else np.size(angles))
    order = np.arange(sinograms.shape[-2]) if angles is None else np.argsort(angles, kind="stable")
    return for_each_slice(lambda sinogram: _without_stripes(sinogram[order])[np.argsort(order)], sinograms)


def _without_stripes(sinogram: np.ndarray) -> np.ndarray:
    """One sinogram, whose views are in order, after the filter. One that shows no object is left alone."""
    from ..machine import find_a_cache

    find_a_cache()
    from algotom.prep.removal import remove_all_stripe, remove_stripe_based_sorting

    whole, columns = fill_gaps(sinogram), sinogram.shape[1]
    if not contrast_of(whole):
        return sinogram
    # Algotom's own windows, 51 and 21, suit 2000 columns and would erase a narrow object.
    large, small = int(np.clip(columns / 16, 7, 51)) | 1, int(np.clip(columns / 48, 3, 21)) | 1
    with np.errstate(all="ignore"):
        # It compares columns by ratio, so it needs values well above zero: it gets transmissions.
        scale = np.abs(whole).max()
        try:
            mended = remove_all_stripe(np.exp(-whole / scale), 3.0, large, small)
        except ValueError:  # it finds dead and large stripes by the noise, and refuses data without any
            mended = remove_stripe_based_sorting(np.exp(-whole / scale), small)
        cleaned = -scale * np.log(mended)
    return np.where(np.isfinite(cleaned) & ~np.isnan(sinogram), cleaned, sinogram)
