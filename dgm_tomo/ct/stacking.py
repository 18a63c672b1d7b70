"""Neighbouring slices as one problem, and the few of them on which it is calibrated."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from . import spectrum
from .rowwise import Each, in_turn
from .slice_data import SliceData

_SAMPLE_ROWS = 5


def stacked(
    slices: Sequence[SliceData], changes: Sequence[np.ndarray], each: Each = in_turn, gpu: int | None = None
) -> SliceData:
    """All are solved on the widest grid that one of them needs."""
    first, sinograms = slices[0], np.stack([data.sinogram for data in slices])
    extent = max((data.extent for data in slices), key=dataclasses.astuple)
    return SliceData(
        first.scan,
        gpu,
        sinograms,
        sum(data.gaps for data in slices),
        _joined([data.left_out for data in slices], False),
        _joined([data.weights for data in slices], 1),
        extent,
        np.mean([data.power for data in slices], axis=0),
        np.array([data.mass for data in slices]),
        tuple(
            dataclasses.replace(data, gpu=gpu, sinogram=sinogram, extent=extent)
            for data, sinogram in zip(slices, sinograms, strict=True)
        ),
        np.array(changes),
        each,
    )


def _joined(arrays: list[np.ndarray | None], usual: float) -> np.ndarray | None:
    """One sinogram's worth if all are the same."""
    given = next((array for array in arrays if array is not None), None)
    if given is None or all(array is not None and np.array_equal(array, given) for array in arrays):
        return given
    return np.stack([np.full_like(given, usual) if array is None else array for array in arrays])


def sample_rows(stack: SliceData) -> slice:
    """Rows with as much detail as the rows that matter. All, if few or if their rays differ in trust."""
    trust = stack.trust
    if len(stack.slices) <= _SAMPLE_ROWS + 1 or (trust is not None and trust.ndim == 3):
        return slice(0, len(stack.slices))
    detail = np.array([spectrum.detail(data.power) for data in stack.slices])
    means = np.convolve(detail, np.full(_SAMPLE_ROWS, 1 / _SAMPLE_ROWS), "valid")
    start = int(np.argmin(np.abs(means - np.average(detail, weights=detail))))
    return slice(start, start + _SAMPLE_ROWS)


def part_of(stack: SliceData, rows: slice) -> SliceData:
    assert stack.changes is not None
    return stacked(stack.slices[rows], list(stack.changes[rows.start : rows.stop - 1]), stack.each, stack.gpu)
