"""The options that say how to read an input, checked once."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Any

from ..ct.settings import Settings
from ..errors import InputError
from ..files.volumes import UNITS, unit_named
from ..prepare.counts import INTENSITIES, LINE_INTEGRALS

SINOGRAMS, PROJECTIONS = "sinograms", "projections"
_CHOICES = {
    "angle_unit": ("deg", "rad"),
    "values": (LINE_INTEGRALS, INTENSITIES),
    "layout": (SINOGRAMS, PROJECTIONS),
    "geometry": ("parallel", "fan", "cone"),
}


@dataclass(frozen=True, eq=False)
class Reading:
    """`reconstruct_file` documents each field."""

    angles: Any = None
    include_end: bool = False
    angle_unit: str | None = None
    reverse_angles: bool = False
    flats: Any = None
    darks: Any = None
    weights: Any = None
    values: str | None = None
    layout: str | None = None
    slices: Any = None
    subtract_air: bool = True
    remove_stripes: bool = False
    geometry: str | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    pixel_size: float | None = None
    middle_row: float | None = None
    length_unit: str | None = None
    frames_dataset: str | None = None
    keys_dataset: str | None = None
    angles_dataset: str | None = None
    flats_after: Any = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} must be {' or '.join(choices)}; got {getattr(self, name)!r}")
        if self.length_unit and not unit_named(self.length_unit):
            raise InputError(f"length_unit must be one of {', '.join(UNITS)}; got {self.length_unit!r}")
        if self.values == LINE_INTEGRALS and any(
            f is not None for f in (self.flats, self.darks, self.flats_after)
        ):
            raise InputError("flats and darks belong to intensities: leave them out, or leave out --values")

    def slice_range(self, count: int) -> range:
        chosen = self.slices
        if isinstance(chosen, str) and (match := re.fullmatch(r"(-?\d+)?:(-?\d+)?", chosen.strip())):
            chosen = [None if end is None else int(end) for end in match.groups()]
        if isinstance(chosen, tuple | list) and len(chosen) == 2:
            chosen = slice(*chosen)
        if chosen is None:
            return range(count)
        if not isinstance(chosen, slice | range) or chosen.step not in (None, 1):
            raise InputError(f"--slices takes A:B, which leaves B out, such as 10:12; got {self.slices!r}")
        selected = range(count)[chosen.start : chosen.stop]
        if not selected or (chosen.stop or 0) > count:
            raise InputError(f"--slices {self.slices} does not lie within the input's slices, 0:{count}")
        return selected


def split_options(options: dict[str, Any]) -> tuple[Reading, Settings]:
    names = [field.name for field in dataclasses.fields(Reading)]
    rest = {name: value for name, value in options.items() if name not in names}
    reading = Reading(**{name: options[name] for name in names if name in options})
    settings = Settings.from_options({"correct": "auto", **rest}, names)
    if reading.flats_after is not None and "flats" not in settings.corrections.wanted:
        raise InputError("--flats-after is used by the correction flats: add that to --correct")
    return reading, settings


def bytes_from(size: str | float) -> float:
    """A number of bytes, or a text such as 4G or 500MB."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) ?([kmgt]?)(i?)b?", str(size).strip().lower())
    if not match:
        raise InputError(f"--max-memory takes a size such as 4G or 500M; got {size!r}")
    number, prefix, binary = match.groups()
    count = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
    if count < 1e5:
        raise InputError(f"--max-memory {size} means {count:g} bytes: add a unit, as in 4G or 500M")
    return count
