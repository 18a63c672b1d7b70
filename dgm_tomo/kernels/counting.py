"""Statistics that every row needs, by counting. NumPy's take several times as long."""

import numpy as np

from ..machine import compiled

_DROPPED_BITS = 19  # of a float32, which leaves its exponent and four bits more


def kth_size(values: np.ndarray, k: int) -> float:
    """The size of the value that has `k` smaller ones, in single precision."""
    near, below = _sizes_around(np.ascontiguousarray(values, np.float32).ravel().view(np.uint32), k)
    return float(np.partition(near.view(np.float32), k - below)[k - below])


@compiled()
def _sizes_around(bits: np.ndarray, k: int) -> tuple[np.ndarray, int]:
    """The sizes that begin with the same bits as the kth, and the number below them.

    Without the sign, floats have the same order as the integers that their bits spell.
    """
    counts, unsigned = np.zeros(2 ** (31 - _DROPPED_BITS), np.uint32), np.uint32(2**31 - 1)
    for own in bits:
        counts[np.uint32((own & unsigned) >> _DROPPED_BITS)] += 1
    below = chosen = 0
    while below + counts[chosen] <= k:
        below, chosen = below + counts[chosen], chosen + 1
    near, found = np.empty(counts[chosen] + 1, np.uint32), np.uint64(0)
    for own in bits:
        near[found] = own & unsigned
        found += np.uint64((own & unsigned) >> _DROPPED_BITS == chosen)
    return near[:-1], below
