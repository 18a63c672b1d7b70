"""Where a sheet of known thickness lies."""

import numpy as np

from ..model.data import ProblemData
from ..model.pilot import slice_pilot
from ..model.scan import Sheet
from ..solver.penalties import Box

_PILOT_STEPS = 30
_CLEARLY_BETTER_RATIO = 0.97  # a misfit over that of the sheet through the axis
_MOST_HEIGHT_SHARE = 0.25  # of the detector's width: how far from the axis a sheet is sought


def locate_sheet(data: ProblemData, thickness: float) -> Sheet:
    """The sheet of that thickness, in voxels: through the axis, unless another height clearly fits better."""
    pilot, misfits = slice_pilot(data, 96, 60, _PILOT_STEPS)[0], dict[float, float]()
    values, width = pilot.binned(data.sinogram), pilot.bins.width

    def misfit(height: float) -> float:
        if height not in misfits:
            inside = np.array(Sheet(thickness, height).mask(pilot.size, width))
            even = inside * np.float32(max(values.sum(), 0) / pilot.problem.operator.forward(inside).sum())
            misfits[height] = pilot.misfit(values, penalty=Box(support=inside > 0), start=even)
        return misfits[height]

    farthest = _MOST_HEIGHT_SHARE * data.scan.setup.columns
    step = max(min(thickness, farthest) / 2, width)
    best = min((k * step for k in range(-int(farthest / step), int(farthest / step) + 1)), key=misfit)
    while (step := step / 2) > width / 4:
        best = min((best, best - step, best + step), key=misfit)
    return Sheet(thickness, best if misfit(best) < _CLEARLY_BETTER_RATIO * misfit(0.0) else 0.0)


def widest_sheet(thickness: float, columns: int) -> Sheet:
    """A sheet that holds every one that `locate_sheet` tries."""
    return Sheet(thickness + 2 * _MOST_HEIGHT_SHARE * columns, 0.0)


def air_level_without_sheet(sinogram: np.ndarray, angles: np.ndarray) -> float:
    """The air level: what the line integrals would be without the sheet.

    A view crosses the sheet in proportion to 1/cos, so this is the intercept of the views' means against
    that. It is 0 if the angles vary too little to tell.
    """
    slants = 1 / np.maximum(np.abs(np.cos(angles)), 1e-3)
    return (
        float(np.polyfit(slants, sinogram.mean(axis=1), 1, w=1 / slants)[1]) if np.ptp(slants) > 0.1 else 0.0
    )
