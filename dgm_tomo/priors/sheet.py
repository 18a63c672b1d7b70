"""Where a sheet of known thickness lies."""

import numpy as np

from ..model.data import ProblemData
from ..model.pilot import slice_pilot
from ..model.scan import Sheet
from ..solver.penalties import Box

_STEPS = 30
_CLEARLY_BETTER = 0.97  # of the misfit
_FARTHEST = 0.25  # of the detector's width


def widest_sheet(thickness: float, columns: int) -> Sheet:
    """One that holds every sheet that `locate_sheet` tries."""
    return Sheet(thickness + 2 * _FARTHEST * columns, 0.0)


def locate_sheet(data: ProblemData, thickness: float) -> Sheet:
    """Through the axis, unless another height clearly fits the slice better."""
    pilot, misfits = slice_pilot(data, 96, 60, _STEPS)[0], dict[float, float]()
    values, width = pilot.binned(data.sinogram), pilot.bins.width

    def misfit(height: float) -> float:
        if height not in misfits:
            inside = np.array(Sheet(thickness, height).mask(pilot.size, width))
            even = inside * np.float32(max(values.sum(), 0) / pilot.problem.operator.forward(inside).sum())
            misfits[height] = pilot.misfit(values, penalty=Box(support=inside > 0), start=even)
        return misfits[height]

    farthest = _FARTHEST * data.scan.setup.columns
    step = max(min(thickness, farthest) / 2, width)
    best = min((k * step for k in range(-int(farthest / step), int(farthest / step) + 1)), key=misfit)
    while (step := step / 2) > width / 4:
        best = min((best, best - step, best + step), key=misfit)
    return Sheet(thickness, best if misfit(best) < _CLEARLY_BETTER * misfit(0.0) else 0.0)


def level_without_sheet(sinogram: np.ndarray, angles: np.ndarray) -> float:
    """Where line integrals would be without the sheet, which a view crosses in proportion to 1/cos."""
    slants = 1 / np.maximum(np.abs(np.cos(angles)), 1e-3)
    return (
        float(np.polyfit(slants, sinogram.mean(axis=1), 1, w=1 / slants)[1]) if np.ptp(slants) > 0.1 else 0.0
    )
