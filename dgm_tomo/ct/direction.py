"""The sense of rotation of a fan or cone scan. With the wrong one, only the middle of the image is sharp."""

import numpy as np

from ..prepare.air import contrast_of
from ..projectors.geometry import DivergentBeam, FanBeam
from ..solver.stopping import Iterations, Run
from .problems import SliceData
from .scan import Scan
from .settings import Settings

REVERSED = (
    "the opposite direction of rotation fits the data better: negate the angles "
    "(add or drop --reverse-angles)"
)
_COLUMNS, _VIEWS, _STEPS = 64, 180, 40


def is_reversed(sinogram: np.ndarray, geometry: DivergentBeam, center: float) -> bool:
    """Fit a binned copy both ways."""
    if not contrast_of(sinogram):
        return False
    width = max(1, sinogram.shape[1] // _COLUMNS)
    views = np.argsort(geometry.angles)[:: len(sinogram) // _VIEWS + 1]
    columns = sinogram.shape[1] // width
    small = sinogram[views, : columns * width].reshape(len(views), columns, width).mean(axis=2)
    binned_center = min((center + 0.5) / width - 0.5, columns - 1)
    settings = Settings(center=binned_center, size=columns, backend="fourier", noise_weights=False)

    def misfit(sense: int) -> float:
        distances = geometry.source_distance, geometry.detector_distance
        beam = FanBeam(sense * geometry.angles[views], *distances, geometry.pixel_size * width)
        problem, _ = SliceData(Scan(beam, small.shape, settings), small, None, None).problem(
            Iterations(_STEPS)
        )
        run = Run(problem, None, _STEPS)
        run.advance()
        return min(run.residuals)

    return misfit(-1) < 0.9 * misfit(1)
