"""Everything that is decided before the first slice is solved, and why."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..cone.slabs import coverage_in_words, fully_seen
from ..correct.checks.geometry import REVERSED
from ..errors import InputError, Notice
from ..geometry.beams import Geometry
from ..inputs.opening import Input, open_input, options_for
from ..machine import require_memory, usable_memory
from ..model.scan import Sheet
from ..options import Options
from ..prepare.resampling import unbinned
from ..priors.outline import HULL
from ..projectors.backends import choose_backend
from ..results import GIVEN, NO_OUTLINE, Guess, Material
from ..run.memory import coupled_if_it_fits, free_bytes
from ..survey.source import Source
from ..survey.survey import Survey, survey


@dataclass(frozen=True, eq=False)
class Plan:
    input: Input
    slices: range
    options: Options  # as given, with any mask read from its file, and for the binned detector
    survey: Survey
    workers_have_gpus: bool | None = None  # on a cluster, whatever this machine has

    @property
    def geometry(self) -> Geometry:
        return self.input.source.geometry

    @property
    def backend(self) -> str:
        """The one that solves the slices."""
        if self.workers_have_gpus:
            return "astra-cuda"
        on_cpu = self.workers_have_gpus is False and self.local_backend == "astra-cuda"
        return self.geometry.cpu_backends[0] if on_cpu else self.local_backend

    @property
    def local_backend(self) -> str:
        return choose_backend(self.geometry, self.options.backend)

    @property
    def shown(self) -> int:
        """The slice in the preview."""
        richest = self.survey.richest_row
        return richest if richest in self.slices else self.slices[len(self.slices) // 2]

    @property
    def guesses(self) -> dict[str, Guess]:
        return self.input.guesses | guesses_of(self.survey, self.options, self.input.source)

    @property
    def center(self) -> float:
        """As a column of the input."""
        return unbinned(self.survey.center, self.input.source.origin.binning)

    @property
    def fully_seen(self) -> range | None:
        """A cone's slices that every view sees."""
        if not self.geometry.has_central_fan:
            return None
        # A mask may be for the chosen slices alone.
        return fully_seen(self.survey.scan(self.input.source, Options()))

    @property
    def notices(self) -> list[Notice]:
        return self.input.notices + self.survey.notices

    def in_words(self) -> list[str]:
        slices, (_, views, columns) = len(self.slices), self.input.source.shape
        degrees, size = np.degrees(self.geometry.angles), self.survey.size
        binning = f", after --bin {factor}" if (factor := self.input.source.origin.binning) > 1 else ""
        lines = {
            "input": f"{slices} x {views} x {columns} (slices x views x columns){binning}",
            "angles": f"{degrees.min():z.6g} to {degrees.max():z.6g} degrees",
            "geometry": self.geometry.in_words(),
            "back end": self.backend,
            "image": f"{size} x {size}, voxel size {self.geometry.voxel_size:.6g} {self.input.unit or ''}",
        }
        if (seen := self.fully_seen) is not None:
            lines["cone"] = coverage_in_words(seen)
        for name, guess in self.guesses.items():
            value = {True: "yes", False: "no"}[guess.value] if isinstance(guess.value, bool) else guess.value
            why = GIVEN if guess.basis == GIVEN else f"{guess.basis}; override: {guess.override}"
            lines[name.replace("_", " ")] = f"{value} ({why})"
        corrections = [
            (made.name, f"{made.description} (undo: --correct auto,-{made.name})")
            for made in self.survey.corrections
        ]
        return [f"{name:<17} {text}".rstrip() for name, text in [*lines.items(), *corrections]]


def make_plan(path: Path, options: Options) -> Plan:
    max_memory = options.memory_cap
    opened = open_input(path, options)
    count, views, columns = opened.source.shape
    slices = options.slice_range(count)
    choose_backend(opened.source.geometry, options.backend)
    require_memory(4 * 24 * views * columns, usable_memory(), "looking at a few slices", "bin the input")
    options, masks = options_for(opened, options)
    opened = dataclasses.replace(opened, files=opened.files + masks)

    def surveyed(opened: Input) -> Survey:
        try:
            return survey_of(opened, options, memory=free_bytes(max_memory) / 2)
        except InputError:
            if len(slices) == count:
                raise
            # There is no whole run to agree with, and the chosen rows may be the sound ones.
            return survey_of(opened, options, slices, free_bytes(max_memory) / 2)

    found = surveyed(opened)
    if opened.may_reverse and any(notice.code == REVERSED.code for notice in found.notices):
        opened = opened.reversed()
        found = surveyed(opened)
    found = coupled_if_it_fits(found, opened.source, options, free_bytes(max_memory))
    return Plan(opened, slices, options, found)


def survey_of(opened: Input, options: Options, among: range | None = None, memory: float = np.inf) -> Survey:
    found = survey(
        opened.source, options, opened.values, options.subtract_air, options.remove_stripes, among, memory
    )
    if opened.values == options.values:
        return found
    basis = "found before phase retrieval" if options.delta_beta else "the file's format"
    return dataclasses.replace(found, conversion=dataclasses.replace(found.conversion, basis=basis))


def guesses_of(found: Survey, given: Options, source: Source) -> dict[str, Guess]:
    def basis(option: object, otherwise: str) -> str:
        return otherwise if option is None else GIVEN

    searched = "found from the data" if found.center_found else "the middle, as the data do not show it"
    air = found.conversion.air
    return {
        "values": Guess(found.conversion.values, found.conversion.basis, "--values"),
        **({"air": Guess(air, "the detector's edges", "--no-subtract-air")} if air else {}),
        "center": Guess(
            unbinned(found.center, source.origin.binning), basis(given.center, searched), "--center"
        ),
        "truncated": Guess(
            found.truncated, basis(given.truncated, "the detector's edges"), "--[no-]truncated"
        ),
        "half_acquisition": Guess(
            found.half_acquisition,
            basis(given.half_acquisition, "the axis and the edges"),
            "--[no-]half-acquisition",
        ),
        "couple_slices": Guess(bool(found.coupled_rows), found.coupling_basis, "--[no-]couple-slices"),
        **_guesses_of_cone(found, source),
        **_guesses_of_material(found.material),
        **_guesses_of_sheet(found.sheet),
    }


def _guesses_of_cone(found: Survey, source: Source) -> dict[str, Guess]:
    if not (beam := source.geometry).has_central_fan:
        return {}
    if found.middle_row is not None:
        row, basis = found.middle_row, "found from the data"
    elif beam.middle_row is not None:
        row, basis = beam.middle_row, GIVEN if source.origin.level_is_given else "from the file"
    else:
        row, basis = (source.shape[0] - 1) / 2, "the middle, as the data show no other"
    return {"middle_row": Guess(unbinned(row, source.origin.binning), basis, "--middle-row")}


def _guesses_of_material(material: Material | None) -> dict[str, Guess]:
    if material is None:
        return {}
    sizes, off = " x ".join(f"{width:.4g}" for width in material.widths), "leave out --one-material"
    how = {
        HULL: "of the shadow's edges, no shape assumed",
        NO_OUTLINE: "a cone's slices are not outlined",
    }.get(material.outline, f"assumed, as one {sizes} across fits the shadow's edges")
    fit = "fitted with a sketch of voids and material"
    return {
        "outline": Guess(material.outline, how, off),
        "material_value": Guess(float(f"{material.value:.4g}"), f"the upper bound, {fit}", "--upper"),
        "hardening": Guess(float(f"{material.hardening:.3g}"), f"a in y + a*y^2, {fit}", off),
    }


def _guesses_of_sheet(sheet: Sheet | None) -> dict[str, Guess]:
    basis = "in voxels above the axis, where the sheet fits the data best"
    return {"sheet_height": Guess(round(sheet.height, 1), basis, "--support")} if sheet else {}
