"""The survey: the one look at a few rows of a scan before any slice is solved."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..correct.alignment.orbit import plate_height
from ..correct.frames.beam import LostBeam
from ..correct.sampled import SampledRows
from ..correct.search import Findings, fault_as_json, fault_from_json, find_faults, in_mending_order
from ..errors import InputError, Notice
from ..geometry.beams import Geometry
from ..geometry.coverage import check_radians
from ..geometry.setup import require_center
from ..model.data import ProblemData, prepare_data
from ..model.detector import Detector
from ..model.scan import Extent, Scan, ScanSummary, Sheet, check_offset_detector, is_too_small
from ..options import BLUR, LEAN, Options
from ..prepare.air import FAINT_CONTRAST
from ..prepare.center import NO_CENTER
from ..prepare.counts import LINE_INTEGRALS
from ..priors.material import material_of
from ..priors.sheet import locate_sheet, widest_sheet
from ..recon.calibration import SMOOTHING_ROWS
from ..results import Correction, Material
from ..threads import blas_on_one_thread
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
    richest_row: int  # the sampled row that shows the object best; in 3D, the guide's middle slice
    notices: list[Notice]
    # `with_coupling` sets these three. Their defaults are for resume states from before there was coupling.
    coupled_rows: int = 0  # in a block, or 0 if slices are solved on their own
    coupling_basis: str = "the run began without it"  # the reason for `coupled_rows`
    smoothing_rows: int = 0  # on each side of a block of uncoupled slices, whose counts they follow
    lacked_memory: bool = False  # whether coupling was dropped only for that
    material: Material | None = None
    sheet: Sheet | None = None
    corrections: Sequence[Correction] = ()
    explained: bool = False  # whether the warnings account for a poor fit
    cramped: bool = False  # whether a cone's grid is too small for an object that is cut off
    middle_row: float | None = None  # a cone's, if the data showed it
    detector: Detector = dataclasses.field(default_factory=Detector)
    orbit: Sequence[float] | None = None  # the pitch and the lean, if the data showed others than were given
    plate_height: int = 0  # in laminography: of a flat sample's middle, in slices

    def for_views(self, views: range) -> "Survey":
        """The survey for one frame of a time series."""
        return dataclasses.replace(self, conversion=self.conversion.for_views(views))

    def in_its_orbit(self, source: Source) -> Source:
        """The source with the pitch and the lean that the survey found."""
        return (
            dataclasses.replace(source, geometry=source.geometry.with_orbit(*self.orbit))
            if self.orbit
            else source
        )

    @property
    def extent(self) -> Extent:
        """The extent on which all slabs of a cone are solved."""
        return Extent(self.grid_size, self.half_acquisition, self.truncated, self.cramped)

    def image_shape(self, options: Options) -> tuple[int, ...]:
        """The shape of a slice as it is returned."""
        return tuple(part.stop - part.start for part in options.region_of(self.size))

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
            plate_height=self.plate_height,
        )


@blas_on_one_thread()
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
    if options.views_per_frame:
        return _survey_of_series(source, options, values, subtract_air, among, memory, pilots)
    geometry, (row_count, _, columns) = source.geometry, source.shape
    if options.center is not None:
        require_center(options.center, columns)
    angle_notices = (
        check_radians(geometry.angles, many_turns=bool(geometry.pitch)) if geometry.is_circular else []
    )
    among = range(row_count) if geometry.is_orbit else among or range(row_count)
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

    orbit, lean_corrections = findings.orbit, list[Correction]()
    if orbit:
        lean_corrections = [] if geometry.is_orbit else [_lean_correction(orbit.lean)]
        mended = mended.changed(geometry=orbit, options=dataclasses.replace(mended.options, backend="auto"))
        geometry, source = orbit, dataclasses.replace(source, geometry=orbit)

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
    if geometry.is_orbit:
        richest_row = round(mended.richest_height + (source.slice_count(options) - 1) / 2)
    has_plate = bool(options.thickness and geometry.is_laminography)
    height = plate_height(mended, (options.thickness or 0) / geometry.voxel_size) if has_plate else 0
    if has_plate:
        richest_row = source.slice_count(options) // 2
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
        notices=air_notices
        + angle_notices
        + center_notices
        + findings.notices
        + offset_notices
        + _check_named(geometry, options),
        corrections=[*findings.corrections, *lean_corrections, *blur_correction],
        explained=findings.explained or bool(offset_notices),
        middle_row=findings.middle_row,
        detector=detector,
        orbit=(orbit.pitch, orbit.lean) if orbit else None,
        plate_height=height,
    )
    if geometry.has_slabs:
        survey = _with_slab_grid(survey, scan, options, extents)
    if options.one_material or (options.thickness and not has_plate):
        survey = _with_material_and_sheet(survey, source, unsized, mended.by_index[mended.richest_row].values)
    return survey


def _survey_of_series(source: Source, options: Options, *settings: Any) -> Survey:
    """The one survey of a time series: that of its middle frame, with all frames' views without beam."""
    if source.geometry.pitch:
        raise InputError(
            "a helix does not come back to where it was: leave out --views-per-frame, or the pitch"
        )
    frames = source.frames(options)
    single = dataclasses.replace(options, views_per_frame=None)
    values, subtract_air, among, memory, _ = settings
    survey = survey_scan(source.for_views(frames[len(frames) // 2]), single.without("motion"), *settings)
    conversion, name = survey.conversion, LostBeam.name
    air = conversion.usual_air and [float(np.median(conversion.usual_air))]
    faults = [fault for fault in conversion.faults if fault.name != name]
    corrections = [made for made in survey.corrections if made.name != name]
    if name in options.corrections.wanted:
        sampler = Sampler(source, single, values, subtract_air, among or range(source.shape[0]), memory)
        sampled = _sampled_rows(sampler, source, single, pilots=False)
        if lost := LostBeam.find(sampled.with_faults(*(fault for fault in faults if fault.in_frames))):
            faults = in_mending_order([*faults, lost])
            corrections.append(
                Correction(name, lost.size, lost.unit, f"{lost.in_words()}: {lost.treatment}", None, None)
            )
        sampled.drop_versions()
    notices = [
        dataclasses.replace(own, remedy="In a time series it cannot be")
        if own.code == "uncorrected-motion"
        else own
        for own in survey.notices
    ]
    if left := source.shape[1] - frames[-1].stop:
        notices.append(
            Notice("surplus-views", f"the last {left} views make no whole frame, and are left out")
        )
    conversion = dataclasses.replace(conversion, usual_air=air, faults=faults)
    return dataclasses.replace(survey, conversion=conversion, corrections=corrections, notices=notices)


def _lean_correction(lean: float) -> Correction:
    line = f"axis leaning along the beam by {math.degrees(lean):.3g} degrees: solved in that geometry"
    return Correction(LEAN, math.degrees(lean), "degrees", line, None, None)


def not_sought(geometry: Geometry, options: Options) -> list[str]:
    """The wanted corrections whose search needs a row to be a slice, if none is."""
    asked = options.corrections
    names = ["tilt", "motion", "hardening", *([] if BLUR in asked.named else [BLUR])]
    return [name for name in names if name in asked.wanted and geometry.is_orbit]


def _check_named(geometry: Geometry, options: Options) -> list[Notice]:
    """A warning of corrections that were asked for by name, but cannot be sought in this geometry."""
    named = [name for name in not_sought(geometry, options) if name in options.corrections.named]
    text = f"{' and '.join(named)} cannot be found in a helix, with a lean or with ASTRA's vectors"
    return [Notice("not-sought", text, "a known --tilt can be given")] if named else []


def _sampled_rows(sampler: Sampler, source: Source, options: Options, pilots: bool) -> SampledRows:
    return SampledRows(
        geometry=source.geometry,
        shape=source.shape,
        options=options,
        robust_fields=source.robust_fields,
        indices=sorted(sampler.stored),
        reader=sampler.rows,
        pilots=pilots,
        origin=source.origin,
        may_lean=source.block_rows > 1 and not source.projector,
    )


def _find_faults(
    sampler: Sampler, source: Source, options: Options, pilots: bool
) -> tuple[Findings, SampledRows]:
    """The faults that are found, and the sampled rows with those that are wanted mended."""
    sampled = _sampled_rows(sampler, source, options, pilots)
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
    if not geometry.is_circular or geometry.is_orbit or geometry.curved or source.projector:
        raise InputError(
            "one_material and thickness need a circular scan with a flat detector, or for thickness "
            "laminography: give support instead"
        )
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
        scan = survey.scan(source, dataclasses.replace(options, **quickest)).on_cpu()  # type: ignore[arg-type]
        return PreparedRows(source, survey.conversion).slices(scan, rows)

    rows, basis = coupling_for(source, options, survey.grid_size, survey.richest_row, examine)
    smoothing = SMOOTHING_ROWS if options.stops_itself and source.block_rows > 1 else 0
    return dataclasses.replace(
        survey, coupled_rows=rows, coupling_basis=basis, smoothing_rows=smoothing, lacked_memory=False
    )
