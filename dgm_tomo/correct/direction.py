"""The sense of rotation of a fan or cone scan. With the wrong one, only the middle of the image is sharp."""

import numpy as np

from ..ct.problems import problem_for
from ..ct.scan import Scan
from ..ct.settings import Settings
from ..ct.slice_data import examined
from ..ct.tuning import tuned
from ..prepare.air import contrast_of
from ..prepare.resampling import in_bins
from ..prepare.stacks import sample_indices
from ..projectors.geometry import DivergentBeam, FanBeam
from ..solver.stopping import Run
from .evidence import Evidence

REVERSED = (
    "the opposite direction of rotation fits the data better: negate the angles "
    "(add or drop --reverse-angles)"
)
_COLUMNS, _VIEWS, _STEPS = 64, 180, 40


def of_direction(evidence: Evidence) -> list[str]:
    if not isinstance(geometry := evidence.geometry, DivergentBeam):
        return []
    # A round object fits either way, so one sample is not enough.
    tried = [evidence.sinograms[evidence.telling[k]] for k in sample_indices(len(evidence.telling), 2)]
    return [REVERSED] * any(_is_reversed(sinogram, geometry, evidence.center) for sinogram in tried)


def _is_reversed(sinogram: np.ndarray, geometry: DivergentBeam, center: float) -> bool:
    """Fit a binned copy both ways."""
    if not contrast_of(sinogram):
        return False
    width = max(1, sinogram.shape[1] // _COLUMNS)
    views = np.argsort(geometry.angles)[:: len(sinogram) // _VIEWS + 1]
    columns = sinogram.shape[1] // width
    small = sinogram[views, : columns * width].reshape(len(views), columns, width).mean(axis=2)
    binned_center = min(in_bins(center, width), columns - 1)
    settings = Settings(center=binned_center, size=columns, backend="fourier", noise_weights=False)

    def misfit(sense: int) -> float:
        distances = geometry.source_distance, geometry.detector_distance
        beam = FanBeam(sense * geometry.angles[views], *distances, geometry.pixel_size * width)
        data = examined(Scan(beam, small.shape, settings), 0, small)
        run = Run(problem_for(data, tuned(data)), None, _STEPS)
        run.advance()
        return min(run.residuals)

    # On a short arc the mirror image fits nearly as well, and now and then better.
    return misfit(-1) < (0.9 if np.ptp(geometry.angles) > 2 else 0.7) * misfit(1)
