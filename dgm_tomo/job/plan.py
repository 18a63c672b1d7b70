"""Everything that is decided before the first slice is solved, and why."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..cone.slabs import coverage_in_words, fully_seen
from ..correct.alignment.explanations import REVERSED_ROTATION
from ..errors import InputError, Notice
from ..geometry.beams import Geometry
from ..inputs.opening import Input
from ..machine import require_memory, usable_memory
from ..model.scan import Sheet
from ..options import Options
from ..prepare.resampling import unbinned_index
from ..priors.outline import HULL
from ..projectors.backends import choose_backend
from ..results import GIVEN, NO_OUTLINE, Guess, Material
from ..run.memory import decide_coupling, free_bytes, survey_bytes
from ..run.scaling import unscaled_material
from ..survey.source import Source
from ..survey.survey import Survey, not_sought, survey_scan

_PLATE_BASIS = "in slices along the axis, where the most detail lies; the volume is centred there"


@dataclass(frozen=True, eq=False)
class Plan:
    """An opened input and its survey."""

    input: Input
    survey: Survey
    workers_have_gpus: bool | None = None  # on a cluster, whatever this machine has

    @property
    def options(self) -> Options:
        return self.input.options

    @property
    def slices(self) -> range:
        return self.input.slices

    @property
    def geometry(self) -> Geometry:
        return self.input.source.geometry

    @property
    def frames(self) -> list[range]:
        """The views of each volume: one, unless it is a time series."""
        return self.input.source.frames(self.options)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the output."""
        return (len(self.frames),) * bool(self.options.views_per_frame) + (
            len(self.slices),
            *self.image_shape,
        )

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.survey.image_shape(self.options)

    @property
    def backend(self) -> str:
        """The back end that solves the slices, here or on the cluster."""
        if self.workers_have_gpus:
            return "astra-cuda"
        on_cpu = self.workers_have_gpus is False and self.local_backend == "astra-cuda"
        return self.geometry.cpu_backends[0] if on_cpu else self.local_backend

    @property
    def local_backend(self) -> str:
        """The back end that this machine would use."""
        return choose_backend(self.geometry, self.options.backend)

    @property
    def preview_slice(self) -> int:
        """The slice in the preview: the survey's richest if it is asked for, or else the middle one."""
        richest = self.survey.richest_row
        return richest if richest in self.slices else self.slices[len(self.slices) // 2]

    @property
    def guesses(self) -> dict[str, Guess]:
        """All that was found from the files or the data, by its key in the report."""
        return self.input.guesses | guesses_of(self.survey, self.options, self.input.source)

    @property
    def center(self) -> float:
        """The centre, as a column of the unbinned input."""
        return unbinned_index(self.survey.center, self.input.source.origin.binning)

    @property
    def fully_seen(self) -> range | None:
        """A cone's slices that every view sees. None for other geometries."""
        if not self.geometry.has_slabs or self.geometry.is_laminography:
            return None
        # A mask may be for the chosen slices alone.
        return fully_seen(self.survey.scan(self.input.source, Options()))

    @property
    def detector(self) -> dict[str, float | None]:
        """The detector's model as the report has it. The blur is in pixels of the unbinned input."""
        noise = self.survey.detector.noise
        return {
            "blur": self.survey.detector.blur * self.input.source.origin.binning,
            "noise": noise.level and noise.level / self.survey.conversion.scale,
            "column_correlation": noise.column_correlation,
            "row_correlation": noise.row_correlation,
        }

    @property
    def notices(self) -> list[Notice]:
        return self.input.notices + self.survey.notices

    def in_words(self) -> list[str]:
        """The plan as the lines that are printed before a run."""
        slice_count, (_, view_count, columns) = len(self.slices), self.input.source.shape
        degrees, size = np.degrees(self.geometry.angles), self.survey.size
        binning = f", after --bin {factor}" if (factor := self.input.source.origin.binning) > 1 else ""
        image = f"{size} x {size}"
        if self.options.region:
            image = "{} x {} of {}".format(*self.image_shape, image)
        lines = {
            "input": f"{slice_count} x {view_count} x {columns} (slices x views x columns){binning}",
            "angles": f"{degrees.min():z.6g} to {degrees.max():z.6g} degrees",
            "geometry": self.geometry.in_words(),
            "back end": self.backend,
            "image": f"{image}, voxel size {self.geometry.voxel_size:.6g} {self.input.unit or ''}",
        }
        if (detector := self.detector)["noise"]:
            rows = "" if detector["row_correlation"] is None else " and {row_correlation:z.2f} between rows"
            text = "{noise:.3g} in a line integral, correlated by {column_correlation:z.2f} between columns"
            lines["noise"] = (text + rows).format(**detector)
        if (seen := self.fully_seen) is not None:
            lines["orbit" if self.geometry.is_orbit else "cone"] = coverage_in_words(
                seen, bool(self.geometry.pitch)
            )
        if self.options.views_per_frame:
            lines["time series"] = f"{len(self.frames)} x {self.options.views_per_frame} (frames x views)"
        if left := not_sought(self.geometry, self.options):
            hint = "; --correct auto,blur reads the blur from the noise" if "blur" in left else ""
            lines["not sought"] = (
                f"{', '.join(left)} (no row is a slice; --tilt and --blur can be given{hint})"
            )
        for name, guess in self.guesses.items():
            value = {True: "yes", False: "no"}[guess.value] if isinstance(guess.value, bool) else guess.value
            why = GIVEN if guess.basis == GIVEN else f"{guess.basis}; override: {guess.override}"
            lines[name.replace("_", " ")] = f"{value} ({why})"
        corrections = [
            (made.name, f"{made.description} ({_how_to_undo(made.name, self.options)})")
            for made in self.survey.corrections
        ]
        return [f"{name:<17} {text}".rstrip() for name, text in [*lines.items(), *corrections]]


def _how_to_undo(correction: str, options: Options) -> str:
    is_given = getattr(options, correction) is not None if correction in ("tilt", "blur") else False
    return GIVEN if is_given else f"undo: --correct auto,-{correction}"


def make_plan(opened: Input) -> Plan:
    """Survey the input, settle its sense of rotation, and decide whether its slices are coupled."""
    require_memory(survey_bytes(opened.source), usable_memory(), "looking at a few slices", "bin the input")

    def take_survey(opened: Input) -> Survey:
        try:
            return survey_input(opened)
        except InputError:
            if len(opened.slices) == opened.source.shape[0] or opened.source.geometry.is_orbit:
                raise
            # There is no whole run to agree with, and the chosen rows may be the good ones.
            return survey_input(opened, opened.slices)

    survey = take_survey(opened)
    if opened.may_reverse and any(notice.code == REVERSED_ROTATION.code for notice in survey.notices):
        opened = opened.with_reversed_angles()
        survey = take_survey(opened)
    return plan_with(opened, survey)


def plan_with(opened: Input, survey: Survey, has_coupling: bool = False) -> Plan:
    """The plan for a survey, with its coupling decided. `has_coupling` says that it has had its trial."""
    opened = opened.in_orbit_of(survey)
    survey.image_shape(opened.options)  # refuses a region that does not fit
    free = free_bytes(opened.options.memory_cap)
    return Plan(opened, decide_coupling(survey, opened.source, opened.options, free, has_coupling))


def survey_input(opened: Input, among: range | None = None) -> Survey:
    """The survey of an input, from samples `among` some of its rows or all."""
    options, memory = opened.options, free_bytes(opened.options.memory_cap) / 2
    survey = survey_scan(
        opened.source,
        options,
        values=opened.values,
        subtract_air=options.subtract_air,
        among=among,
        memory=memory,
    )
    if opened.values == options.values:
        return survey
    basis = "found before phase retrieval" if options.delta_beta else "the file's format"
    return dataclasses.replace(survey, conversion=dataclasses.replace(survey.conversion, basis=basis))


def guesses_of(survey: Survey, given: Options, source: Source) -> dict[str, Guess]:
    """What the survey found, each with its reason and the flag that overrides it."""

    def basis(option: object, otherwise: str) -> str:
        return otherwise if option is None else GIVEN

    searched = "found from the data" if survey.center_found else "the middle, as the data do not show it"
    air, plate = survey.conversion.air, Guess(survey.plate_height, _PLATE_BASIS, "leave out --thickness")
    return {
        "values": Guess(survey.conversion.values, survey.conversion.basis, "--values"),
        **({"air": Guess(air, "the detector's edges", "--no-subtract-air")} if air else {}),
        "center": Guess(
            unbinned_index(survey.center, source.origin.binning), basis(given.center, searched), "--center"
        ),
        "truncated": Guess(
            survey.truncated, basis(given.truncated, "the detector's edges"), "--[no-]truncated"
        ),
        "half_acquisition": Guess(
            survey.half_acquisition,
            basis(given.half_acquisition, "the axis and the edges"),
            "--[no-]half-acquisition",
        ),
        "couple_slices": Guess(bool(survey.coupled_rows), survey.coupling_basis, "--[no-]couple-slices"),
        **_guesses_of_cone(survey, source),
        **_guesses_of_material(unscaled_material(survey.material, survey.conversion.scale)),
        **_guesses_of_sheet(survey.sheet),
        **({"sheet_height": plate} if given.thickness and source.geometry.is_laminography else {}),
    }


def _guesses_of_cone(survey: Survey, source: Source) -> dict[str, Guess]:
    """A cone's middle row, as a row of the unbinned input."""
    if not (beam := source.geometry).is_3d or beam.rays_are_parallel:
        return {}
    if survey.middle_row is not None:
        row, basis = survey.middle_row, "found from the data"
    elif beam.middle_row is not None:
        row, basis = beam.middle_row, GIVEN if source.origin.middle_row_is_given else "from the file"
    else:
        row, basis = (
            (source.shape[0] - 1) / 2,
            "the middle" + ("" if beam.is_orbit else ", as the data show no other"),
        )
    return {"middle_row": Guess(unbinned_index(row, source.origin.binning), basis, "--middle-row")}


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
