"""An ASTRA algorithm named DGM."""

import collections
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError, Notice, warn
from ..model.data import ProblemData
from ..options import Options
from ..prepare.stacks import require_stack_shape
from ..projectors import devices
from ..projectors.astra_bridge import borrowed_projector, from_astra
from ..projectors.devices import load_astra
from ..recon.outcome import outcome_of
from ..recon.stop import SolveState, solve_in_steps
from ..results import NOTHING_FINITE, SliceResult, gap_notices
from ..run.scaling import scaled_options, unscaled_outcome
from ..survey.conversion import PreparedRows
from ..survey.source import array_source, checked_weights
from ..survey.survey import survey_scan

_VALUES_IN_TEXT = {"True": True, "False": False, "None": None, "inf": math.inf, "-inf": -math.inf}
_ASTRA_NAMES = {
    "MinConstraint": "lower",
    "MaxConstraint": "upper",
    "ReconstructionMaskId": "support",
    "SinogramMaskId": "weights",
}
_GPU_NAMES = "GPUindex", "GPUIndex"
_PROJECTORS_OWN = {"center", "size", "backend", "workers"}  # options that the projector decides


def register_astra() -> None:
    """Add the algorithm "DGM" to ASTRA, in this process. `astra.plugin.get_help("DGM")` describes it."""
    astra = load_astra()
    astra.plugin.register(type("DGM", (_Algorithm, astra.plugin.base), {"__doc__": _Algorithm.__doc__}))


class _Algorithm:
    """The dual gradient method, stopped where held-out views say that the image is best.

    Give ProjectorId, ProjectionDataId and ReconstructionDataId. The options are those of
    dgm_tomo.reconstruct, except center, size, backend and workers, which the projector decides;
    couple_slices has no effect. support and weights may be data ids. MinConstraint, MaxConstraint,
    ReconstructionMaskId, SinogramMaskId and GPUindex work too.

    run(id, k) takes at most k more steps and none after the stop, and k = -1 runs to the stop.
    The plugin object has `result` and `finished`.
    """

    astra_name = "DGM"
    finished = False
    _scale = 1.0  # of the data, as the solver sees them
    result: SliceResult | None = None  # None before the first run
    _steps: Iterator[tuple[ProblemData, SolveState]] | None = None

    def astra_init(self, cfg: dict[str, Any]) -> None:
        # ASTRA's own version would drop unknown options with no more than a printed note.
        self.initialize(cfg)

    def initialize(self, cfg: dict[str, Any]) -> None:
        try:
            self._initialize(cfg)
        except InputError as error:  # ASTRA loses a message that is not ASCII
            raise InputError(str(error).encode("ascii", "backslashreplace").decode()) from None

    def _initialize(self, cfg: dict[str, Any]) -> None:
        """Check the configuration, and take the projector, the geometry and the options from it."""
        for key in sorted({"ProjectorId", "ProjectionDataId", "ReconstructionDataId"} - cfg.keys()):
            raise InputError(f"DGM needs cfg['{key}']")
        gpu = next(
            (index for name in _GPU_NAMES if (index := cfg.get("options", {}).get(name, -1)) != -1), None
        )
        astra, projector = load_astra(), borrowed_projector(cfg["ProjectorId"], gpu)
        is_2d = len(projector.image_shape) == 2
        self._data, projectors = (
            (astra.data2d, astra.projector) if is_2d else (astra.data3d, astra.projector3d)
        )
        self._cfg, self._projector, self._told_unfinished = cfg, projector, False
        for key, shape in (
            ("ProjectionDataId", projector.data_shape),
            ("ReconstructionDataId", projector.image_shape),
        ):
            if (found := self._shared_array(cfg[key], key).shape) != shape:
                raise InputError(
                    f"{key} has shape {found}, but the projector needs {shape}: use one geometry"
                )
        require_stack_shape(projector.data_shape, None, "the projection data")

        keywords = _translate_options(cfg.get("options", {}))
        for name in keywords.keys() & {"support", "weights"}:
            keywords[name] = (
                self._shared_array(keywords[name], name).copy()
                if isinstance(keywords[name], int)
                else keywords[name]
            )
        weights = keywords.pop("weights", None)
        self._weights = None if weights is None else checked_weights(weights, projector.data_shape)
        self._geometry, _, columns = from_astra(projectors.projection_geometry(cfg["ProjectorId"]))
        window = projectors.volume_geometry(cfg["ProjectorId"])["options"]
        width = min(window[f"WindowMax{axis}"] - window[f"WindowMin{axis}"] for axis in "XY")
        size = int(np.clip(width / self._geometry.voxel_size, 1, 2 * columns))
        options = Options.for_arrays(keywords)
        self._options = dataclasses.replace(options, center=self._geometry.axis_column(columns), size=size)

    def _shared_array(self, identity: int, name: str) -> np.ndarray:
        """The array behind one of ASTRA's data ids. An error if it is linked to a GPU.

        For such data ASTRA raises in 3D, and in 2D makes up an empty array.
        """
        with contextlib.suppress(ValueError):
            if not (array := self._data.get_shared(identity)).flags.owndata:
                return array
        raise InputError(f"{name} is linked to GPU memory, which a plugin cannot reach: link a NumPy array")

    def run(self, iterations: int) -> None:
        """Take at most that many more steps, or all if it is negative, and write the image."""
        if iterations == 0 or self.finished:
            return
        if not self._steps and not np.isfinite(self._data.get_shared(self._cfg["ProjectionDataId"])).any():
            self._data.get_shared(self._cfg["ReconstructionDataId"])[...], self.finished = 0, True
            return warn(NOTHING_FINITE)
        with devices.using(self._projector.gpu), devices.own_errors():
            self._advance(iterations)

    def _advance(self, iterations: int) -> None:
        """Take the steps and write the image, with a warning the first time that it is left unfinished."""
        self._steps = self._steps or self._start_solving()
        steps = itertools.islice(self._steps, None if iterations < 0 else iterations)
        ((data, progress),) = collections.deque(steps, maxlen=1)
        outcome = unscaled_outcome(outcome_of(data, progress), self._scale)
        self._data.get_shared(self._cfg["ReconstructionDataId"])[...] = outcome.image
        self.result, self.finished = outcome.result, progress.reason is not None
        if self.finished:
            self._steps = None
            for notice in outcome.notices:
                warn(notice)
        elif not self._told_unfinished:
            self._told_unfinished = True
            warn(
                Notice(
                    "unfinished",
                    f"DGM has not reached its stop after {iterations} iteration(s), so the image is "
                    "unfinished",
                    "allow more (iterations or num_iter = 1000); it stops by itself",
                )
            )

    def _start_solving(self) -> Iterator[tuple[ProblemData, SolveState]]:
        """Survey the data, and return the solver's steps.

        The data are read at the first run, as by ASTRA's own algorithms.
        """
        sinograms = self._data.get_shared(self._cfg["ProjectionDataId"])
        own = {"weights": self._weights, "projector": self._projector, "gpu": self._projector.gpu}
        source = array_source(sinograms, self._geometry, **own)
        survey, rows = survey_scan(source, self._options), range(source.shape[0])
        prepared = PreparedRows(source, survey.conversion)
        prepared.read(rows)
        self._scale = survey.conversion.scale
        data = prepared.slice_data(survey.scan(source, scaled_options(self._options, self._scale)), rows)
        for notice in survey.notices + gap_notices(data.gaps):
            warn(notice)
        return ((data, progress) for progress in solve_in_steps(data))


def _translate_options(given: dict[str, Any]) -> dict[str, Any]:
    """Our options from ASTRA's, which have been through text."""
    keywords = {
        name: _VALUES_IN_TEXT.get(value, value) if isinstance(value, str) else value
        for name, value in given.items()
    }
    for name in keywords.keys() & _PROJECTORS_OWN:
        raise InputError(f"{name} is not an option of DGM: it comes from the projector and its geometries")
    # Options that astra.create_reconstruction and TomoPy add by themselves.
    for bound in "Min", "Max":
        value = keywords.pop(f"{bound}ConstraintValue", None)
        if keywords.pop(f"Use{bound}Constraint", False) not in (False, "no"):
            keywords[f"{bound}Constraint"] = value
    for name in "ProjectionOrder", *_GPU_NAMES:
        keywords.pop(name, None)
    return {_ASTRA_NAMES.get(name, name): value for name, value in keywords.items()}
