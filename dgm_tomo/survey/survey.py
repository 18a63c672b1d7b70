"""The one look at a scan before any of it is solved."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cone.guide import GUIDE_ROWS, Guide, fan_of, guide_from
from ..cone.slabs import goes_in_slabs
from ..correct.sampled import SampledRows
from ..correct.search import fault_as_json, fault_from_json, search
from ..errors import InputError, Notice
from ..geometry.coverage import require_radians
from ..geometry.setup import require_center
from ..model.data import ProblemData, prepare_data
from ..model.scan import Extent, Scan, ScanSummary, Sheet
from ..options import Options
from ..prepare.air import FAINT
from ..prepare.center import NO_CENTER
from ..prepare.counts import LINE_INTEGRALS
from ..prepare.resampling import unbinned
from ..priors.material import material_of
from ..priors.sheet import locate_sheet, widest_sheet
from ..results import Correction, Material
from .conversion import Conversion
from .coupling import coupling_for
from .prepared import PreparedRows
from .sampling import Sampler, over_the_height
from .source import Source

_USUAL_MEMORY = 2e9  # bytes of rows that are held at once
_NO_IMAGES: dict = {"lower": 0.0, "upper": None, "support": None}  # they fit only the final size


@dataclass(frozen=True)
class Survey:
    """Plain values only: the resume state keeps it as JSON."""

    conversion: Conversion
    center: float
    center_found: bool
    size: int
    half_acquisition: bool
    truncated: bool
    grid_size: int  # the widest that a sample needs
    contrast: float
    richest_row: int  # of those sampled
    notices: list[Notice]
    coupled_rows: int = 0  # in a block, or 0 if slices are solved on their own
    coupling_basis: str = "the run began without it"
    material: Material | None = None
    sheet: Sheet | None = None
    corrections: Sequence[Correction] = ()
    explained: bool = False  # whether the warnings account for a poor fit
    cramped: bool = False
    middle_row: float | None = None  # a cone's, if the data showed it
    guide: Guide | None = None  # a cone's, which is measured anew when a run resumes

    @property
    def extent(self) -> Extent:
        """The one on which all slabs of a cone are solved."""
        return Extent(self.grid_size, self.half_acquisition, self.truncated, self.cramped)

    def as_json(self) -> dict[str, Any]:
        fields = dataclasses.asdict(dataclasses.replace(self, guide=None))
        del fields["guide"], fields["notices"]
        fields["warnings"] = list(map(str, self.notices))
        fields["conversion"]["faults"] = list(map(fault_as_json, self.conversion.faults))
        return fields

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Survey":
        faults = list(map(fault_from_json, fields["conversion"].get("faults", [])))
        corrections = [Correction(**entry) for entry in fields.get("corrections", [])]
        fields = fields | {
            "conversion": fields["conversion"] | {"faults": faults},
            "corrections": corrections,
        }
        fields["notices"] = list(map(Notice.stored, fields.pop("warnings")))
        kinds = {"conversion": Conversion, "material": Material, "sheet": Sheet}
        parts = {name: kind(**fields[name]) for name, kind in kinds.items() if fields.get(name)}
        return cls(**fields | parts)

    def scan(self, source: Source, options: Options, rows: range | None = None) -> Scan:
        """`rows` are those of a cone that are solved together, by default all."""
        geometry, (count, views, columns) = source.geometry, source.shape
        geometry = geometry.with_middle_row(self.middle_row)
        if geometry.has_central_fan and rows is not None and len(rows) < count:
            geometry, count = geometry.for_rows(rows, count), len(rows)
        options = dataclasses.replace(options, center=self.center, size=self.size)
        shape = count, views, columns
        mended = [fault.name for fault in self.conversion.faults] + ["air"] * bool(self.conversion.air)
        summary = ScanSummary(self.contrast, mended, self.explained, source.origin.smoothing)
        return Scan(
            geometry, shape, options, source.projector, summary, self.material, self.sheet, source.gpu
        )


def survey(
    source: Source,
    options: Options,
    values: str | None = LINE_INTEGRALS,
    subtract_air: bool = False,
    remove_stripes: bool = False,
    among: range | None = None,
    memory: float = _USUAL_MEMORY,
    pilots: bool = True,
) -> Survey:
    """`values` None is guessed. `among` keeps the samples to some rows, and is otherwise the whole scan."""
    geometry, columns = source.geometry, source.shape[-1]
    if options.center is not None:
        require_center(options.center, columns)
    notices = require_radians(geometry.angles) if geometry.is_circular else []
    among, memory = among or range(source.shape[0]), min(memory, _USUAL_MEMORY)
    sampler = Sampler(source, options, values, subtract_air, remove_stripes, among, memory)
    reading = source.robust_fields, sorted(sampler.stored), sampler.rows
    sample = SampledRows(geometry, source.shape, options, *reading, pilots, source.origin)
    if all(np.isnan(row.values).all() for row in sample.samples.values()):
        raise InputError("the sampled slices hold no finite value: check the input, and any flats and darks")
    # The user's own filter, and the one material's own curve, stand in for these.
    skipped = ["rings"] * (remove_stripes and "rings" not in options.corrections.named)
    try:
        findings = search(sample, skipped + ["hardening"] * bool(options.one_material))
        mended = sample.with_faults(*findings.faults)
    finally:
        sample.forget()
    conversion, of_air = sampler.conversion(findings.faults)

    center, center_found = mended.center, options.center is None and mended.found_center is not None
    geometry = geometry.with_middle_row(findings.middle_row)
    trial = dataclasses.replace(options, center=center, size=columns, **_NO_IMAGES)
    scan = Scan(geometry, source.shape, trial, source.projector)
    informative_rows = [mended.sinograms[row] for row in mended.informative_rows]
    extents = [scan.extent_of(sample) for sample in informative_rows]
    richest, contrast = mended.richest, mended.contrast
    if geometry.has_central_fan and len(among) == source.shape[0]:
        others, richest, contrast = over_the_height(mended, scan)
        extents = others + extents * (mended.contrast >= FAINT * contrast)
        sample.forget()
    half, truncated = any(e.half_acquisition for e in extents), any(e.truncated for e in extents)
    size = int(options.size or (math.ceil(2 * scan.coverage.reach) if half else columns))
    notices += _check_center(mended)
    grid_size = max(size, *(extent.size for extent in extents))
    found = center, center_found, size, half, truncated, grid_size, contrast, richest
    surveyed = Survey(conversion, *found, of_air + notices + findings.notices)
    surveyed = dataclasses.replace(surveyed, corrections=findings.corrections, explained=findings.explained)
    if geometry.has_central_fan:
        surveyed = _on_one_grid(surveyed, source, options, extents)
        surveyed = dataclasses.replace(surveyed, middle_row=findings.middle_row)
    if options.one_material or options.thickness:
        return _with_what_is_known(surveyed, source, trial, mended.samples[mended.richest].values)
    return surveyed


def _on_one_grid(found: Survey, source: Source, options: Options, extents: list[Extent]) -> Survey:
    """The extents were judged without the user's size and masks."""
    # The crop must fall on whole pixels.
    margin = 0 if options.fixes_grid else math.ceil((found.grid_size - found.size) / 2)
    is_cut = found.truncated or any(extent.cramped for extent in extents)
    size, reach = found.size + 2 * margin, max(found.center + 0.5, source.shape[-1] - 0.5 - found.center)
    return dataclasses.replace(found, grid_size=size, cramped=is_cut and size < 1.1 * 2 * reach)


def _with_what_is_known(found: Survey, source: Source, options: Options, sinogram: np.ndarray) -> Survey:
    """From the richest row."""
    geometry, row, sheet = source.geometry, found.richest_row, None
    if not geometry.is_circular or source.projector:
        raise InputError("one_material and thickness need a parallel, fan or cone beam: give support instead")
    geometry = geometry.central_fan()
    weights = source.weights_of(range(row, row + 1))

    def slice_in(sheet: Sheet | None) -> ProblemData:
        scan = Scan(geometry, source.shape, dataclasses.replace(options, backend="fourier"), sheet=sheet)
        return prepare_data(scan, 0, sinogram, None if weights is None else weights[0])

    if options.thickness:
        thickness, columns = options.thickness / geometry.voxel_size, source.shape[-1]
        if not 1 <= thickness <= 2 * columns:
            raise InputError(
                f"thickness is {thickness:.3g} voxels, and must be 1 to {2 * columns}: give it in the unit "
                f"in which a voxel measures {geometry.voxel_size:.6g}"
            )
        sheet = locate_sheet(slice_in(widest_sheet(thickness, columns)), thickness)
        grid_size = max(found.grid_size, slice_in(sheet).extent.size)
        found = dataclasses.replace(found, sheet=sheet, grid_size=grid_size)
    if options.one_material:
        material, notices = material_of(slice_in(sheet), source.geometry.is_3d)
        conversion = dataclasses.replace(found.conversion, hardening=material.hardening)
        found = dataclasses.replace(
            found, conversion=conversion, material=material, notices=found.notices + notices
        )
    return found


def with_coupling(found: Survey, source: Source, options: Options) -> Survey:
    # The trial runs the quickest penalty: whether the slices are one volume does not depend on that.
    quickest = {"penalty": "nonneg", "penalty_weight": None, "accelerate": True}

    def examine(rows: range) -> list[ProblemData]:
        scan = found.scan(source, dataclasses.replace(options, **quickest))  # type: ignore[arg-type]
        prepared = PreparedRows(source, found.conversion)
        prepared.read(prepared.needed_for(rows))
        return [prepared.slice_data(scan, range(row, row + 1)) for row in rows]

    rows, basis = coupling_for(source, options, found.grid_size, found.richest_row, examine)
    return dataclasses.replace(found, coupled_rows=rows, coupling_basis=basis)


def in_slabs(source: Source, options: Options) -> bool:
    return not source.projector and goes_in_slabs(source.geometry, source.shape[0], options)


def with_guide(found: Survey, source: Source, options: Options) -> Survey:
    if found.guide or not in_slabs(source, options):
        return found
    count, prepared = source.shape[0], PreparedRows(source, found.conversion)
    rows = range(count)[max(min(found.richest_row - GUIDE_ROWS // 2, count - GUIDE_ROWS), 0) :][:GUIDE_ROWS]
    prepared.read(prepared.needed_for(rows))
    fan = fan_of(found.scan(source, options))
    slices = [prepared.slice_data(fan, range(row, row + 1)) for row in rows]
    return dataclasses.replace(found, guide=guide_from(slices, found.extent, found.richest_row))


def _check_center(sample: SampledRows) -> list[Notice]:
    given, found = sample.options.center, sample.found_center
    if given is None and found is None and sample.geometry.is_circular:
        return [NO_CENTER]
    if given is not None and found is not None and abs(found - given) > 1.5 + sample.shape[-1] / 500:
        found, given = (unbinned(column, sample.origin.binning) for column in (found, given))
        return [
            Notice(
                "other-center", f"the data put the centre at {found:.1f}, not at {given:g}", "check --center"
            )
        ]
    return []
