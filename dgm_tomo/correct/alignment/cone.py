"""A cone's middle row, and the rows near it, which are all but fan-beam scans."""

import dataclasses

import numpy as np

from ...errors import Notice
from ...prepare.air import FAINT_CONTRAST
from ...prepare.resampling import unbinned_index
from ...prepare.stacks import sample_indices
from ..evidence import SIGMAS
from ..sampled import SampledRows
from .score import Deviation, Trial

_ROWS = 8  # whose rise is measured in each round
_LEAST_SLICES = 0.25  # by which a wrong middle row must move the edge of the field of view


def as_fans(sampled: SampledRows) -> SampledRows:
    """A cone's sampled rows, taken as fan-beam scans. Any other scan's stay as they are."""
    if not sampled.geometry.has_central_fan:
        return sampled
    # The chosen back end is the cone's, and may not run a fan. Pilots have their own.
    options = dataclasses.replace(sampled.options, backend="fourier")
    return sampled.changed(geometry=sampled.geometry.central_fan(), options=options, is_of_a_cone=True)


def find_middle_row(cone: SampledRows, deviation: Deviation) -> tuple[float | None, list[Notice]]:
    """The row to use in place of the geometry's middle row, if the data show another, and warnings."""
    assumed = cone.geometry.middle_row_of(cone.shape[0])
    found, error = _level_row(as_fans(cone), deviation, assumed)
    least = max(_LEAST_SLICES * cone.geometry.source_in_voxels / cone.scan.coverage.reach, 1)
    if abs(found - assumed) <= max(SIGMAS * error, least):
        return None, []
    if cone.geometry.middle_row is None or not cone.origin.middle_row_is_given:
        return round(found, 1), []
    found, assumed = (unbinned_index(row, cone.origin.binning) for row in (found, assumed))
    text = f"the data put the source level with row {found:.1f}, not {assumed:g}"
    return None, [Notice("other-middle-row", text, "check --middle-row, and that the axis does not lean")]


def _level_row(fans: SampledRows, deviation: Deviation, assumed: float) -> tuple[float, float]:
    """The row whose rays run level through the object, and its standard error.

    Rays rise above that row and fall below it. Far from it the measured rise is too small, so each round
    draws the rows closer around the last estimate.
    """
    trial, found, error = Trial(fans, fans.quick_pilot(), blur=1), assumed, np.inf
    first, span = 0, fans.shape[0]
    while span >= _ROWS:
        rows = np.array([first + k for k in sample_indices(span, _ROWS)])
        probes = trial.probes(rows.tolist(), deviation)
        rises, weights = np.transpose(fans.for_each(lambda probe: probe.rise(deviation), probes))
        if np.count_nonzero(weights > FAINT_CONTRAST**2 * weights.max()) < _ROWS / 2:
            break
        (slope, offset), covariance = np.polyfit(rows - found, rises, 1, w=weights, cov=True)
        lever = np.array([-offset / (slope or 1), 1])
        if slope <= 0 or not rows[0] < found + lever[0] < rows[-1]:
            break
        found, error = found + lever[0], np.sqrt(lever @ covariance @ lever) / slope
        if abs(found - assumed) < error:
            break
        span = 2 * span // _ROWS  # as far as the rows on each side
        first = int(np.clip(found - span / 2, 0, fans.shape[0] - span))
    return float(found), float(error)
