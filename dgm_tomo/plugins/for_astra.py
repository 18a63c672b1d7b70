"""An ASTRA algorithm named DGM."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..ct.problems import SliceData
from ..ct.reconstruct import checked_weights
from ..ct.results import SliceResult, gap_warnings
from ..ct.scan import Scan
from ..ct.settings import Settings
from ..ct.slice_run import SliceRun
from ..ct.survey import survey
from ..errors import InputError, warn
from ..prepare.center import telling_slices
from ..prepare.stacks import as_float32, require_stack_shape
from ..projectors.astra_bridge import borrowed_projector
from ..projectors.astra_geometry import axis_column, from_astra
from ..projectors.astra_library import load_astra

_WORDS = {"True": True, "False": False, "None": None, "inf": math.inf, "-inf": -math.inf}
_ASTRA_NAMES = {
    "MinConstraint": "lower",
    "MaxConstraint": "upper",
    "ReconstructionMaskId": "support",
    "SinogramMaskId": "weights",
}
_PROJECTORS_OWN = {"center", "size", "backend", "workers"}


def register_astra() -> None:
    """Add the algorithm "DGM" to ASTRA, in this process. `astra.plugin.get_help("DGM")` describes it."""
    astra = load_astra()
    astra.plugin.register(type("DGM", (_Algorithm, astra.plugin.base), {"__doc__": _Algorithm.__doc__}))


class _Algorithm:
    """The dual gradient method, stopped at the noise level measured from the data.

    Give ProjectorId, ProjectionDataId and ReconstructionDataId. The options are those of
    dgm_tomo.reconstruct, with support and weights as data ids; MinConstraint, MaxConstraint,
    ReconstructionMaskId and SinogramMaskId work too. run(id, k) takes at most k more steps and none
    after the stop, and k = -1 runs to the stop. The plugin object has `result` and `finished`.
    """

    astra_name = "DGM"
    _run: SliceRun | None = None

    def astra_init(self, cfg: dict[str, Any]) -> None:
        # ASTRA's own version would drop unknown options with no more than a printed note.
        self.initialize(cfg)

    def initialize(self, cfg: dict[str, Any]) -> None:
        try:
            self._initialize(cfg)
        except InputError as error:  # ASTRA loses a message that is not ASCII
            raise InputError(str(error).encode("ascii", "backslashreplace").decode()) from None

    def _initialize(self, cfg: dict[str, Any]) -> None:
        for key in sorted({"ProjectorId", "ProjectionDataId", "ReconstructionDataId"} - cfg.keys()):
            raise InputError(f"DGM needs cfg['{key}']")
        astra, projector = load_astra(), borrowed_projector(cfg["ProjectorId"])
        is_2d = len(projector.image_shape) == 2
        self._data, projectors = (
            (astra.data2d, astra.projector) if is_2d else (astra.data3d, astra.projector3d)
        )
        self._cfg, self._projector, self._told_unfinished = cfg, projector, False
        for key, shape in (
            ("ProjectionDataId", projector.data_shape),
            ("ReconstructionDataId", projector.image_shape),
        ):
            if (found := self._data.get_shared(cfg[key]).shape) != shape:
                raise InputError(
                    f"{key} has shape {found}, but the projector needs {shape}: use one geometry"
                )
        require_stack_shape(projector.data_shape, None, "the projection data")

        options = _translated(cfg.get("options", {}))
        for name in options.keys() & {"support", "weights"}:
            options[name] = self._data.get(options[name]) if isinstance(options[name], int) else options[name]
        weights = options.pop("weights", None)
        self._weights = None if weights is None else checked_weights(weights, projector.data_shape)
        self._geometry, _, columns = from_astra(projectors.projection_geometry(cfg["ProjectorId"]))
        window = projectors.volume_geometry(cfg["ProjectorId"])["options"]
        width = min(window[f"WindowMax{axis}"] - window[f"WindowMin{axis}"] for axis in "XY")
        size = int(np.clip(width / self._geometry.voxel_size, 1, 2 * columns))
        settings = Settings.from_options(options)
        self._settings = dataclasses.replace(settings, center=axis_column(self._geometry, columns), size=size)

    def run(self, iterations: int) -> None:
        if iterations == 0 or self.finished:
            return
        self._run = self._run or self._started()
        self._run.advance(math.inf if iterations < 0 else iterations)
        self._data.get_shared(self._cfg["ReconstructionDataId"])[...] = self._run.image
        if self._run.finished:
            for message in self._run.warnings():
                warn(message)
        elif not self._told_unfinished:
            self._told_unfinished = True
            warn(
                f"DGM has not reached its stop after {iterations} iteration(s), so the image is unfinished: "
                "allow more (iterations or num_iter = 1000); it stops by itself"
            )

    def _started(self) -> SliceRun:
        """The data are read at the first run, as ASTRA's own algorithms do."""
        sinogram = as_float32(self._data.get_shared(self._cfg["ProjectionDataId"]))
        rows = sinogram.reshape(-1, *sinogram.shape[-2:])
        samples = [rows[k] for k in telling_slices(len(rows), self._geometry)]
        found = survey(samples, self._geometry, sinogram.shape, self._settings, self._projector)
        data = SliceData(
            Scan(self._geometry, sinogram.shape, self._settings, self._projector),
            sinogram,
            self._weights,
            None,
        )
        for message in found.warnings + gap_warnings(data.gaps):
            warn(message)
        return SliceRun(data)

    @property
    def finished(self) -> bool:
        return self._run is not None and self._run.finished

    @property
    def result(self) -> SliceResult | None:
        """None before the first run."""
        return self._run.result if self._run else None


def _translated(given: dict[str, Any]) -> dict[str, Any]:
    """Our options from ASTRA's, which have been through text."""
    options = {
        name: _WORDS.get(value, value) if isinstance(value, str) else value for name, value in given.items()
    }
    for name in options.keys() & _PROJECTORS_OWN:
        raise InputError(f"{name} is not an option of DGM: it comes from the projector and its geometries")
    # Options that astra.create_reconstruction and TomoPy add by themselves.
    for bound in "Min", "Max":
        value = options.pop(f"{bound}ConstraintValue", None)
        if options.pop(f"Use{bound}Constraint", False) not in (False, "no"):
            options[f"{bound}Constraint"] = value
    for name in "ProjectionOrder", "GPUindex":
        options.pop(name, None)
    return {_ASTRA_NAMES.get(name, name): value for name, value in options.items()}
