"""The survey: the one look at a few rows of a scan before any slice is solved."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..correct.sampled import SampledRows
from ..correct.search import Findings, fault_as_json, fault_from_json, find_faults
from ..errors import InputError, Notice
from ..geometry.coverage import check_radians
from ..geometry.setup import require_center
from ..model.data import ProblemData, prepare_data
from ..model.detector import Detector
from ..model.scan import Extent, Scan, ScanSummary, Sheet, check_offset_detector, is_too_small
from ..options import Options
from ..prepare.air import FAINT_CONTRAST
from ..prepare.center import NO_CENTER
from ..prepare.counts import LINE_INTEGRALS
from ..priors.material import material_of
from ..priors.sheet import locate_sheet, widest_sheet
from ..recon.calibration import SMOOTHING_ROWS
from ..results import Correction, Material
from .axes import check_axes
from .conversion import Conversion, PreparedRows
from .coupling import coupling_for
from .detector import find_detector
from .sampling import Sampler, sample_cone_height
from .source import Source

_MOST_SAMPLE_BYTES = 2e9  # of sampled rows that are held at once
# The user's bounds and mask fit only the final size.
_NO_MASKS: dict = {"lower": 0.0, "upper": None, "support": None}


@dataclass(frozen=True)
class Survey:
    """What holds for the whole scan. The resume state keeps these fields by name, as JSON."""

    conversion: Conversion
    center: float  # a column of the binned detector
    center_found: bool  # whether the data showed it, and it was not given
    size: int  # of the output image, in voxels
    half_acquisition: bool
    truncated: bool  # whether the object overhangs the detector in any sampled row
    grid_size: int  # the widest solving grid that a sampled row needs, in voxels
    contrast: float  # the highest contrast of any sampled row
    richest_row: int  # the sampled row that shows the object best; in a cone, the guide's middle
    notices: list[Notice]
    # `with_coupling` sets these three. Their defaults are for resume states from before there was coupling.
    coupled_rows: int = 0  # in a block, or 0 if slices are solved on their own
    coupling_basis: str = "the run began without it"  # the reason for `coupled_rows`
    smoothing_rows: int = 0  # on each side of a block of uncoupled slices, whose counts they follow
    material: Material | None = None
    sheet: Sheet | None = None
    corrections: Sequence[Correction] = ()
    explained: bool = False  # whether the warnings account for a poor fit
    cramped: bool = False  # whether a cone's grid is too small for an object that is cut off
    middle_row: float | None = None  # a cone's, if the data showed it
    detector: Detector = dataclasses.field(default_factory=Detector)

    @property
    def extent(self) -> Extent:
        """The extent on which all slabs of a cone are solved."""
        return Extent(self.grid_size, self.half_acquisition, self.truncated, self.cramped)

    def as_json(self) -> dict[str, Any]:
        """The survey as the resume state stores it."""
        fields = dataclasses.asdict(self)
        fields["conversion"]["faults"] = list(map(fault_as_json, self.conversion.faults))
        del fields["notices"]
        return fields | {"warnings": list(map(str, self.notices))}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Survey":
        """The survey that any release stored. A field that it lacks keeps its default."""
        fields = dict(stored)
        faults = list(map(fault_from_json, stored["conversion"].get("faults", [])))
        conversion = Conversion(**stored["conversion"] | {"faults": faults})
        runs = tuple((row, start, stop) for row, start, stop in conversion.bad_pixels)
        fields["conversion"] = dataclasses.replace(conversion, bad_pixels=runs)
        fields["corrections"] = [Correction(**entry) for entry in stored.get("corrections", [])]
        fields["notices"] = list(map(Notice.stored, fields.pop("warnings")))
        if "detector" in stored:
            fields["detector"] = Detector.from_json(stored["detector"])
        for name, kind in ("material", Material), ("sheet", Sheet):
            fields[name] = kind(**stored[name]) if stored.get(name) else None
        return cls(**fields)

    def scan(self, source: Source, options: Options, rows: range | None = None) -> Scan:
        """The `Scan` that the solver works on, with the survey's centre, size and priors.

        `rows` are those of a cone that are solved together, by default all.
        """
        geometry, (row_count, view_count, columns) = source.geometry, source.shape
        geometry = geometry.with_middle_row(self.middle_row)
        if geometry.has_central_fan and rows is not None and len(rows) < row_count:
            geometry, row_count = geometry.for_rows(rows, row_count), len(rows)
        options = dataclasses.replace(options, center=self.center, size=self.size)
        shape = row_count, view_count, columns
        mended = [fault.name for fault in self.conversion.faults]
        if self.conversion.air:
            mended.append("air")
        summary = ScanSummary(self.contrast, mended, self.explained, source.origin.phase_filter_length)
        return Scan(
            geometry,
            shape,
            options,
            source.projector,
            summary,
            material=self.material,
            sheet=self.sheet,
            gpu=source.gpu,
            detector=self.detector,
        )


def survey_scan(
    source: Source,
    options: Options,
    values: str | None = LINE_INTEGRALS,
    subtract_air: bool = False,
    among: range | None = None,
    memory: float = _MOST_SAMPLE_BYTES,
    pilots: bool = True,
) -> Survey:
    """Find the centre, the faults, the detector's model and what is known of the object, from a few rows.

    `values` is line integrals or intensities, or None for a guess. `among` keeps the samples to some rows.
    `memory` is in bytes. Without `pilots`, faults that need one are not looked for.
    """
    geometry, (row_count, _, columns) = source.geometry, source.shape
    if options.center is not None:
        require_center(options.center, columns)
    angle_notices = check_radians(geometry.angles) if geometry.is_circular else []
    among = among or range(row_count)
    sampler = Sampler(
        source,
        options,
        values=values,
        subtract_air=subtract_air,
        among=among,
        memory=min(memory, _MOST_SAMPLE_BYTES),
    )
    findings, mended = _find_faults(sampler, source, options, pilots)
    conversion, air_notices = sampler.conversion(findings.faults)

    center = mended.center if findings.center is None else findings.center
    center_found = options.center is None and mended.found_center is not None
    center_notices = (
        [NO_CENTER] if options.center is None and geometry.is_circular and not center_found else []
    )

    # How wide the object is must be judged without the user's size and masks.
    unsized = dataclasses.replace(options, center=center, size=columns, **_NO_MASKS)
    scan = Scan(geometry.with_middle_row(findings.middle_row), source.shape, unsized, source.projector)
    extents = [scan.extent_of(mended.sinograms[row]) for row in mended.informative_rows]
    richest_row, contrast = mended.richest_row, mended.contrast
    seeks_blur = not (findings.is_misaligned or source.projector)  # the user's own projector stays their A
    detector, blur_correction = find_detector(mended, center, seeks_blur)
    if geometry.has_central_fan and len(among) == row_count:  # the sampled rows lie near the middle row
        others, richest_row, contrast = sample_cone_height(mended, scan)
        extents = others + extents if mended.contrast >= FAINT_CONTRAST * contrast else others
    mended.drop_versions()
    offset_notices = check_offset_detector(scan.coverage, extents)
    half_acquisition = any(extent.half_acquisition for extent in extents)
    size = int(options.size or (math.ceil(2 * scan.coverage.reach) if half_acquisition else columns))

    survey = Survey(
        conversion=conversion,
        center=center,
        center_found=center_found,
        size=size,
        half_acquisition=half_acquisition,
        truncated=any(extent.truncated for extent in extents),
        grid_size=max(size, *(extent.size for extent in extents)),
        contrast=contrast,
        richest_row=richest_row,
        notices=air_notices + angle_notices + center_notices + findings.notices + offset_notices,
        corrections=[*findings.corrections, *blur_correction],
        explained=findings.explained or bool(offset_notices),
        middle_row=findings.middle_row,
        detector=detector,
    )
    if geometry.has_central_fan:
        survey = _with_slab_grid(survey, scan, options, extents)
    if options.one_material or options.thickness:
        survey = _with_material_and_sheet(survey, source, unsized, mended.by_index[mended.richest_row].values)
    return survey


def _find_faults(
    sampler: Sampler, source: Source, options: Options, pilots: bool
) -> tuple[Findings, SampledRows]:
    """The faults that are found, and the sampled rows with those that are wanted mended."""
    sampled = SampledRows(
        geometry=source.geometry,
        shape=source.shape,
        options=options,
        robust_fields=source.robust_fields,
        indices=sorted(sampler.stored),
        reader=sampler.rows,
        pilots=pilots,
        origin=source.origin,
    )
    if all(np.isnan(row.values).all() for row in sampled.by_index.values()):
        raise InputError("the sampled slices hold no finite value: check the input, and any flats and darks")
    skipped = []
    if options.remove_stripes and "rings" not in options.corrections.named:
        skipped.append("rings")
    if options.one_material:  # which fits its own curve
        skipped.append("hardening")
    try:
        if transposed := check_axes(sampled):  # any other finding would be made up
            return Findings([], [], explained=True, notices=transposed, is_misaligned=True), sampled
        findings = find_faults(sampled, skipped)
        return findings, sampled.with_faults(*findings.faults)
    finally:
        sampled.drop_versions()


def _with_slab_grid(survey: Survey, scan: Scan, options: Options, extents: list[Extent]) -> Survey:
    """The survey with the grid on which all slabs of a cone are solved, within the user's size and masks."""
    # The crop must fall on whole pixels.
    margin = 0 if options.fixes_grid else math.ceil((survey.grid_size - survey.size) / 2)
    is_cut = survey.truncated or any(extent.cramped for extent in extents)
    size = survey.size + 2 * margin
    return dataclasses.replace(survey, grid_size=size, cramped=is_cut and is_too_small(size, scan.coverage))


def _with_material_and_sheet(
    survey: Survey, source: Source, options: Options, sinogram: np.ndarray
) -> Survey:
    """The survey with the sheet's place and the one material, as asked for, fitted to the richest row."""
    geometry, row, sheet = source.geometry, survey.richest_row, None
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
        grid_size = max(survey.grid_size, slice_in(sheet).extent.size)
        survey = dataclasses.replace(survey, sheet=sheet, grid_size=grid_size)
    if options.one_material:
        material, notices = material_of(slice_in(sheet), source.geometry.is_3d)
        conversion = dataclasses.replace(survey.conversion, hardening=material.hardening)
        survey = dataclasses.replace(
            survey, conversion=conversion, material=material, notices=survey.notices + notices
        )
    return survey


def with_coupling(survey: Survey, source: Source, options: Options) -> Survey:
    """The survey with its decision on whether slices are coupled, and in blocks of how many rows."""
    # The trial runs the quickest penalty: whether the slices are one volume does not depend on that.
    quickest = {"penalty": "nonneg", "penalty_weight": None, "accelerate": True}

    def examine(rows: range) -> list[ProblemData]:
        scan = survey.scan(source, dataclasses.replace(options, **quickest))  # type: ignore[arg-type]
        return PreparedRows(source, survey.conversion).slices(scan, rows)

    rows, basis = coupling_for(source, options, survey.grid_size, survey.richest_row, examine)
    smoothing = SMOOTHING_ROWS if options.stops_itself and source.block_rows > 1 else 0
    return dataclasses.replace(survey, coupled_rows=rows, coupling_basis=basis, smoothing_rows=smoothing)
