"""The one look at a scan before any of it is solved."""

import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..ct.known import Material, Sheet
from ..ct.scan import Scan
from ..ct.settings import Settings
from ..ct.slice_data import SliceData, examined
from ..errors import InputError
from ..prepare.air import FAINT, contrast_of
from ..prepare.arcs import require_radians
from ..prepare.center import NO_CENTER, center_of, telling_slices
from ..prepare.counts import LINE_INTEGRALS
from ..prepare.gaps import filled
from ..prepare.stacks import as_float32, sample_indices
from ..projectors.geometry import (
    ConeBeam,
    DivergentBeam,
    FanBeam,
    Geometry,
    VectorBeam,
    is_3d,
    require_center,
)
from . import direction
from .conversion import Conversion, Samples, beside_sheet, conversion_for, with_air
from .coupling import coupling_for
from .material import material_of
from .sheet import placed, widest_sheet
from .source import Source

_SEARCHED_ROWS, _KEPT_ROWS = 40, 5  # when the first few rows show no object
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
    warnings: list[str]
    coupled_rows: int = 0  # in a block, or 0 if slices are solved on their own
    coupling_basis: str = "the run began without it"
    material: Material | None = None
    sheet: Sheet | None = None

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Survey":
        kinds = {"conversion": Conversion, "material": Material, "sheet": Sheet}
        parts = {name: kind(**fields[name]) for name, kind in kinds.items() if fields.get(name)}
        return cls(**fields | parts)

    def scan(self, source: Source, settings: Settings, rows: range | None = None) -> Scan:
        """`rows` are those of a cone that are solved together, by default all."""
        geometry, (count, views, columns) = source.geometry, source.shape
        if isinstance(geometry, ConeBeam) and rows is not None and len(rows) < count:
            geometry, count = geometry._for_rows(rows, count), len(rows)
        settings = dataclasses.replace(settings, center=self.center, size=self.size)
        shape = count, views, columns
        return Scan(geometry, shape, settings, source.projector, self.contrast, self.material, self.sheet)


def survey(
    source: Source,
    settings: Settings,
    values: str | None = LINE_INTEGRALS,
    subtract_air: bool = False,
    remove_stripes: bool = False,
    among: range | None = None,
) -> Survey:
    """`values` None is guessed. `among` keeps the samples to some rows, and is otherwise the whole scan."""
    stored = _samples(source, among or range(source.shape[0]))
    conversion, warnings = conversion_for(source, stored, values), list[str]()
    if settings.thickness:
        conversion = beside_sheet(conversion, source, stored)
    elif subtract_air and not settings.truncated:
        conversion, warnings = with_air(conversion, source, stored)
    conversion = dataclasses.replace(conversion, remove_stripes=bool(remove_stripes))
    samples = {row: conversion.line_integrals(source, row, sample) for row, sample in stored.items()}
    if all(np.isnan(sample).all() for sample in samples.values()):
        raise InputError("the sampled slices hold no finite value: check the input, and any flats and darks")
    samples = {row: filled(sample) for row, sample in samples.items()}

    geometry, columns = source.geometry, source.shape[-1]
    center, center_found, doubts = _center(list(samples.values()), geometry, settings)
    trial = dataclasses.replace(settings, center=center, size=columns, **_NO_IMAGES)
    scan = Scan(geometry, source.shape, trial, source.projector)
    contrasts = {row: contrast_of(sample) for row, sample in samples.items()}
    richest = max(sorted(samples, key=lambda row: abs(row - source.shape[0] // 2)), key=contrasts.__getitem__)
    telling = [samples[row] for row in samples if contrasts[row] >= FAINT * contrasts[richest]]
    extents = [scan.extent_of(sample) for sample in telling]
    half, truncated = any(e.half_acquisition for e in extents), any(e.truncated for e in extents)
    size = int(settings.size or (math.ceil(2 * scan.coverage.reach) if half else columns))
    # A round object fits either way, so one sample is not enough.
    tried = [telling[k] for k in sample_indices(len(telling), 2)]
    if isinstance(geometry, DivergentBeam) and any(direction.is_reversed(s, geometry, center) for s in tried):
        doubts.append(direction.REVERSED)
    grid_size = max(size, *(extent.size for extent in extents))
    found = center, center_found, size, half, truncated, grid_size, contrasts[richest], richest
    surveyed = Survey(conversion, *found, warnings + doubts)
    if settings.one_material or settings.thickness:
        return _with_what_is_known(surveyed, source, trial, stored[richest])
    return surveyed


def _with_what_is_known(found: Survey, source: Source, settings: Settings, stored: np.ndarray) -> Survey:
    """From the richest row."""
    geometry, row, sheet = source.geometry, found.richest_row, None
    if isinstance(geometry, VectorBeam) or source.projector:
        raise InputError("one_material and thickness need a parallel, fan or cone beam: give support instead")
    if isinstance(geometry, ConeBeam):
        geometry = FanBeam(
            geometry.angles, geometry.source_distance, geometry.detector_distance, geometry.pixel_size
        )
    sinogram, weights = (
        found.conversion.line_integrals(source, row, stored),
        source.weights_of(range(row, row + 1)),
    )

    def slice_in(sheet: Sheet | None) -> SliceData:
        scan = Scan(geometry, source.shape, dataclasses.replace(settings, backend="fourier"), sheet=sheet)
        return examined(scan, 0, sinogram, None if weights is None else weights[0])

    if settings.thickness:
        thickness, columns = settings.thickness / geometry.voxel_size, source.shape[-1]
        if not 1 <= thickness <= 2 * columns:
            raise InputError(
                f"thickness is {thickness:.3g} voxels, and must be 1 to {2 * columns}: give it in the unit "
                f"in which a voxel measures {geometry.voxel_size:.6g}"
            )
        sheet = placed(slice_in(widest_sheet(thickness, columns)), thickness)
        grid_size = max(found.grid_size, slice_in(sheet).extent.size)
        found = dataclasses.replace(found, sheet=sheet, grid_size=grid_size)
    if settings.one_material:
        material, doubts = material_of(slice_in(sheet), is_3d(source.geometry))
        conversion = dataclasses.replace(found.conversion, hardening=material.hardening)
        found = dataclasses.replace(
            found, conversion=conversion, material=material, warnings=found.warnings + doubts
        )
    return found


def with_coupling(found: Survey, source: Source, settings: Settings) -> Survey:
    # The trial runs the quickest penalty: whether the slices are one volume does not depend on that.
    quickest = {"penalty": "nonneg", "penalty_weight": None, "accelerate": True}

    def examine(rows: range) -> list[SliceData]:
        scan = found.scan(source, dataclasses.replace(settings, **quickest))  # type: ignore[arg-type]
        weights = source.weights_of(rows)
        return [
            examined(
                scan,
                row,
                found.conversion.line_integrals(source, row, stored),
                None if weights is None else weights[k],
            )
            for k, (row, stored) in enumerate(zip(rows, source.read(rows), strict=True))
        ]

    rows, basis = coupling_for(source, settings, found.grid_size, found.richest_row, examine)
    return dataclasses.replace(found, coupled_rows=rows, coupling_basis=basis)


def _samples(source: Source, among: range) -> Samples:
    geometry = source.geometry
    if isinstance(geometry, ConeBeam):
        geometry = geometry._for_rows(among, source.shape[0])
    rows = [among[k] for k in telling_slices(len(among), geometry)]
    samples = dict(zip(rows, source.read(rows), strict=True))
    if is_3d(geometry) or any(map(_shows_something, samples.values())):
        return samples
    # A small object can lie between the samples.
    others = [among[k] for k in sample_indices(len(among), _SEARCHED_ROWS) if among[k] not in samples]
    showing: dict[int, np.ndarray] = {}
    while others and len(showing) < _KEPT_ROWS:
        rows, others = others[:_KEPT_ROWS], others[_KEPT_ROWS:]
        showing |= {row: s for row, s in zip(rows, source.read(rows), strict=True) if _shows_something(s)}
    return showing or samples


def _shows_something(stored: np.ndarray) -> bool:
    return bool(contrast_of(filled(as_float32(stored))))


def _center(
    samples: list[np.ndarray], geometry: Geometry, settings: Settings
) -> tuple[float, bool, list[str]]:
    """The centre to use, whether it was found rather than given or assumed, and warnings."""
    columns, given = samples[0].shape[-1], settings.center
    if given is not None:
        require_center(given, columns)
    found, warnings = None, []
    if not isinstance(geometry, VectorBeam):  # whose vectors say where the axis is
        warnings = require_radians(geometry.angles)
        with ThreadPoolExecutor(settings.cores) as pool:
            found = center_of(samples, geometry, pool.map)
        if given is None and found is None:
            warnings.append(NO_CENTER)
        elif given is not None and found is not None and abs(found - given) > 1.5 + columns / 500:
            warnings.append(
                f"the data put the centre at {found:.1f}, not at {given:g}: check --center (center=)"
            )
    center = next(float(value) for value in (given, found, (columns - 1) / 2) if value is not None)
    return center, given is None and found is not None, warnings
