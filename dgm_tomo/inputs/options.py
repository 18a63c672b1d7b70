"""The options that say how to read an input and to store its volume, checked once."""

import builtins
import dataclasses
import math
import re
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, require_count, require_number
from ..files.contents import HORIZONTAL, PROJECTIONS, SINOGRAMS, UNITS, VERTICAL, unit_named
from ..options import Settings
from ..prepare.counts import INTENSITIES, LINE_INTEGRALS

_CHOICES = {
    "angle_unit": ("deg", "rad"),
    "values": (LINE_INTEGRALS, INTENSITIES),
    "layout": (SINOGRAMS, PROJECTIONS),
    "geometry": ("parallel", "fan", "cone"),
    "axis": (VERTICAL, HORIZONTAL),
    "dtype": ("float32", "uint16", "uint8"),
}


@dataclass(frozen=True, eq=False)
class Reading:
    """`reconstruct_file` documents each field."""

    angles: Any = None
    include_end: bool = False
    angle_unit: str | None = None
    reverse_angles: bool | None = None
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
    axis: str | None = None
    bin: int = 1
    delta_beta: float | None = None
    energy: float | None = None
    propagation_distance: float | None = None
    dtype: Any = "float32"
    range: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "dtype", getattr(self.dtype, "__name__", str(self.dtype or "float32")))
        object.__setattr__(self, "range", None if self.range is None else _ends_of(self.range))
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} must be {' or '.join(choices)}; got {getattr(self, name)!r}")
        if self.length_unit and not unit_named(self.length_unit):
            raise InputError(f"length_unit must be one of {', '.join(UNITS)}; got {self.length_unit!r}")
        if self.values == LINE_INTEGRALS and any(
            f is not None for f in (self.flats, self.darks, self.flats_after)
        ):
            raise InputError("flats and darks belong to intensities: leave them out, or leave out --values")
        require_count("bin", self.bin)
        if self.axis == HORIZONTAL and self.layout == SINOGRAMS:
            raise InputError("--axis says how the axis lies in a projection: leave it out for sinograms")
        if self.range and self.dtype == "float32":
            raise InputError(
                "--range scales an integer volume: give --dtype uint16 or uint8, or leave it out"
            )
        for name in "delta_beta", "energy", "propagation_distance":
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), above=0)
                if not (self.delta_beta and self.energy):
                    raise InputError("phase retrieval needs --delta-beta and --energy, in keV: give both")

    def slice_range(self, count: int) -> builtins.range:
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
            raise InputError(f"--slices {self.slices} does not lie within the volume's slices, 0:{count}")
        return selected


def _ends_of(given: Any) -> str:
    """As LOW:HIGH, which the report can hold."""
    try:
        low, high = map(float, given.split(":") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"--range takes LOW:HIGH, with LOW below HIGH, such as 0:0.05; got {given!r}")
    return f"{low!r}:{high!r}"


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
