"""Beam hardening, as the curve y + a·y² that makes line integrals proportional to path lengths."""

import numpy as np

_LEAST_EFFECT = 0.03  # a·y at the longest path: a pilot's own errors make up to this much


def straightened(sinogram: np.ndarray, hardening: float) -> np.ndarray:
    return sinogram + np.float32(hardening) * np.maximum(sinogram, 0) ** 2 if hardening else sinogram


def hardening_of(values: np.ndarray, squares: np.ndarray, flat: np.ndarray) -> float:
    """The a ≥ 0 that makes y + a·y² most nearly proportional to the projections of a pilot image whose
    parts were made `flat`. `squares` is apart from `values`, as both may be binned.
    """
    terms = np.stack([values.ravel(), squares.ravel()], axis=1).astype(float)
    linear, quadratic = np.linalg.lstsq(terms, flat.ravel())[0]
    return float(quadratic / linear) if linear > 0 and quadratic > 0 else 0.0


def factor_for(values: np.ndarray, flat: np.ndarray) -> float:
    """c in `values` ≈ c·`flat`."""
    return float(np.sum(values**2, dtype=float) / np.sum(values * flat, dtype=float))


def is_clear(hardening: float, values: np.ndarray) -> bool:
    return bool(hardening * np.percentile(values, 99) > _LEAST_EFFECT)
