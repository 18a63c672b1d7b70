"""What the survey found, as guesses with their reasons and overrides."""

from ..ct.known import Material, Sheet
from ..ct.settings import Settings
from ..prepare.outline import HULL, NONE
from ..prepare.resampling import unbinned
from ..projectors.geometry import ConeBeam
from ..survey.source import Source
from ..survey.survey import Survey
from .guess import GIVEN, Guess


def guesses_of(found: Survey, given: Settings, source: Source) -> dict[str, Guess]:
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
    if not isinstance(beam := source.geometry, ConeBeam):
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
    how = {HULL: "of the shadow's edges, no shape assumed", NONE: "a cone's slices are not outlined"}.get(
        material.outline, f"assumed, as one {sizes} across fits the shadow's edges"
    )
    fit = "fitted with a sketch of voids and material"
    return {
        "outline": Guess(material.outline, how, off),
        "material_value": Guess(float(f"{material.value:.4g}"), f"the upper bound, {fit}", "--upper"),
        "hardening": Guess(float(f"{material.hardening:.3g}"), f"a in y + a*y^2, {fit}", off),
    }


def _guesses_of_sheet(sheet: Sheet | None) -> dict[str, Guess]:
    basis = "in voxels above the axis, where the sheet fits the data best"
    return {"sheet_height": Guess(round(sheet.height, 1), basis, "--support")} if sheet else {}
