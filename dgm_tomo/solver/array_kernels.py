"""The loop's sums of two images, compiled. A large volume then passes through the memory only once."""

import numpy as np

from ..machine import compiled


@compiled()
def add_scaled(a: np.ndarray, factor: np.float32, b: np.ndarray, from_b: bool, out: np.ndarray) -> None:
    """out = b + factor · a, with a − b in place of a if `from_b`. All are flat, and `out` may be `a`."""
    block = np.empty(1024, np.float32)  # the compiler uses no vectors where the output may be an input
    for start in range(0, len(a), len(block)):
        own, other, result = a[start:], b[start:], out[start : start + len(block)]
        for j in range(len(result)):
            block[j] = (own[j] - other[j] if from_b else own[j]) * factor + other[j]
        for j in range(len(result)):
            result[j] = block[j]
