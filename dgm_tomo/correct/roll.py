"""The roll of a cone's detector, from its opposite rays."""

from collections.abc import Callable

import numpy as np

from .evidence import Evidence
from .opposites import Bands, bands_of

_CHANCE = 5.0  # standard errors
_ROUNDS = 5


def roll_from(start: float, upright: Callable[[float], Evidence], least: float) -> float:
    """`upright` gives the scan with an angle undone. The result is 0 or `start` unless clearly otherwise."""
    angle, (step, error) = start, _left(bands_of(upright(start)))
    if abs(step) < (max(_CHANCE * error, least / 4) if not start else least / 4):
        return start
    gain = 1.0
    for _ in range(_ROUNDS):
        angle += (move := float(np.clip(gain * step, -0.1, 0.1)))
        before, (step, error) = step, _left(bands_of(upright(angle)))
        # Fine detail makes a step fall short, by a factor that the last one shows.
        gain = float(np.clip(move / (before - step), 0.5, 8)) if before != step else 1.0
        if abs(gain * step) < max(least / 4, error):
            return angle + gain * step
    return start


def _left(bands: Bands) -> tuple[float, float]:
    """The roll that remains, and its error. Each band counts by how well its rays agree."""
    misfits = bands.products[..., 0, 0].mean(axis=1)
    weights = 1 / (misfits + np.median(misfits) + 1e-300)
    cells = (bands.products * weights[:, None, None, None]).reshape(-1, 4, 4)
    normal = cells[:, 1:3, 1:3].sum(axis=0)
    if not (normal[0, 0] > 0 and np.linalg.det(normal) > 0):
        return 0.0, np.inf
    fit = np.linalg.solve(normal, cells[:, 1:3, 0].sum(axis=0))
    pulls = (cells[:, 1:3, 0] - cells[:, 1:3, 1:3] @ fit) @ np.linalg.inv(normal)[1]
    # Stripes pull alike in all sectors of a band.
    by_band = pulls.reshape(len(misfits), -1).sum(axis=1)
    return float(fit[1]), float(max(np.linalg.norm(pulls), np.linalg.norm(by_band)))
