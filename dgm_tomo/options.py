"""The options of a reconstruction, checked once."""

import dataclasses
import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import MAX_SIDE, InputError, require_count, require_number
from .machine import usable_cores
from .solver.penalties import Box, Nonnegative, Penalty
from .solver.stopping import DEFAULT_TAU
from .solver.total_variation import TotalVariation

NAMES = ("zingers", "flats", "beam", "borders", "rings", "tilt", "motion", "hardening", "starvation")
_AUTOMATIC = frozenset(NAMES) - {"hardening"}  # it changes all values, on an assumption about the object

PENALTIES = ("nonneg", "tv", "l1", "entropy")
_DEFAULT_CAP = 2000
_STEEPEST_TILT = 0.5
_SWITCHES = (
    "accelerate",
    "precondition",
    "proved",
    "noise_weights",
    "truncated",
    "half_acquisition",
    "couple_slices",
    "one_material",
)


@dataclass(frozen=True)
class Chosen:
    wanted: frozenset[str]
    named: frozenset[str]  # one by one, rather than through auto


def chosen(correct: object) -> Chosen:
    """From a text such as "auto,-rings"."""
    if not isinstance(correct, str):
        raise InputError(f'correct must be a text such as "auto", "none" or "auto,-rings"; got {correct!r}')
    words = [word.strip().lower() for word in correct.split(",")]
    for word in words:
        if word not in ("auto", "none") and word.removeprefix("-") not in NAMES:
            close = difflib.get_close_matches(word, ["auto", "none", *NAMES], 1)
            hint = f"did you mean {close[0]}?" if close else f"give auto, none, or some of {', '.join(NAMES)}"
            raise InputError(f"correct has the unknown name {word!r}: {hint}")
    dropped = {word[1:] for word in words if word.startswith("-")}
    if dropped and "auto" not in words:
        raise InputError(f"correct={correct} takes names away from nothing: write auto,{correct}")
    if "none" in words and len(words) > 1:
        raise InputError(f"correct={correct} contradicts itself: give none alone")
    named = frozenset(words).intersection(NAMES) - dropped
    return Chosen((named | _AUTOMATIC if "auto" in words else named) - dropped, named)


@dataclass(frozen=True, eq=False)
class Settings:
    """`reconstruct` documents each field."""

    penalty: str | Penalty = "nonneg"
    penalty_weight: float | None = None
    lower: Any = 0.0
    upper: Any = None
    support: Any = None
    accelerate: bool = True
    precondition: bool = True
    noise_weights: bool | None = None
    noise_level: float | None = None
    tau: float = DEFAULT_TAU
    iterations: int | None = None
    max_iterations: int | None = None
    proved: bool = False
    center: float | None = None
    size: int | None = None
    truncated: bool | None = None
    half_acquisition: bool | None = None
    backend: str = "auto"
    workers: int | None = None
    couple_slices: bool | None = None
    one_material: bool = False
    thickness: float | None = None
    correct: str = "none"
    tilt: float | None = None

    @classmethod
    def from_options(cls, options: dict[str, Any], others: Sequence[str] = ()) -> "Settings":
        """`others` are the caller's own options, for the hint."""
        names = [field.name for field in dataclasses.fields(cls)]
        for name in options.keys() - names:
            close = difflib.get_close_matches(str(name), [*names, *others], 1)
            hint = f"did you mean {close[0]}?" if close else f"the options are {', '.join(names)}"
            raise InputError(f"unknown option {name!r}: {hint}")
        return cls(**options)

    def __post_init__(self) -> None:
        require_number("tau", self.tau, above=1)
        for name in "noise_level", "thickness":
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), above=0)
        for name in "iterations", "max_iterations", "workers", "size":
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), at_most=MAX_SIDE if name == "size" else np.inf)
        for name in _SWITCHES:
            if getattr(self, name) not in (True, False, getattr(Settings, name)):
                raise InputError(f"{name} must be True or False; got {getattr(self, name)!r}")
        if self.iterations and self.noise_level:
            raise InputError("iterations and noise_level are two ways to stop: give only one")
        if self.proved and self.stops_itself:
            raise InputError("no theorem covers a measured noise level: give noise_level or iterations")
        if isinstance(self.correct, list | tuple | set):
            object.__setattr__(self, "correct", ",".join(sorted(map(str, self.correct))) or "none")
        chosen(self.correct)
        if self.tilt is not None:
            require_number("tilt", self.tilt)
            if abs(self.tilt) > _STEEPEST_TILT:
                raise InputError(
                    f"the tilt must be within {np.degrees(_STEEPEST_TILT):.0f} degrees, and is "
                    f"{np.degrees(self.tilt):.4g}: tilt= takes radians, and --tilt degrees"
                )
        self._check_penalty()

    def _check_penalty(self) -> None:
        named = isinstance(self.penalty, str)
        if self.penalty not in PENALTIES if named else not hasattr(self.penalty, "primal"):
            raise InputError(
                f"penalty must be {', '.join(PENALTIES)} or a penalty object; got {self.penalty!r}"
            )
        if isinstance(self.penalty, type):
            raise InputError(f"penalty must be an object, not a class: write {self.penalty.__name__}()")
        if self.penalty_weight is not None:
            require_number("penalty_weight", self.penalty_weight, at_least=0)
            if self.penalty not in ("tv", "l1"):
                raise InputError("penalty_weight applies only to the penalties tv and l1: choose one")
        if not named and (self.bounded or self.support is not None):
            raise InputError(
                "a penalty object carries its own constraint: leave out lower, upper and support"
            )
        if self.penalty == "entropy" and self.bounded:
            raise InputError("the entropy penalty takes a support mask but no bounds: leave them out")
        if (self.one_material or self.thickness) and not named:
            raise InputError(
                "a penalty object carries its own constraint: leave out one_material and thickness"
            )
        if self.one_material and self.penalty == "entropy":
            raise InputError("one_material sets a bound, which the entropy penalty cannot take: choose tv")
        Box(self.lower, self.upper, self.support)

    @property
    def corrections(self) -> Chosen:
        return chosen(self.correct)

    @property
    def bounded(self) -> bool:
        """Whether the bounds are other than plain nonnegativity."""
        return self.upper is not None or bool(np.ndim(self.lower)) or self.lower != 0

    @property
    def images(self) -> dict[str, Any]:
        """The options that are given per pixel."""
        return {
            name: value for name in ("lower", "upper", "support") if np.ndim(value := getattr(self, name))
        }

    @property
    def fixes_grid(self) -> bool:
        """Whether an option may be tied to the image's pixels, so that no larger grid can be used."""
        return self.support is not None or bool(self.images) or _has_pixels(self.penalty)

    @property
    def only_clips(self) -> bool:
        return self.penalty == "nonneg" or isinstance(self.penalty, Box | Nonnegative)

    @property
    def is_tv(self) -> bool:
        return self.penalty == "tv" or isinstance(self.penalty, TotalVariation)

    @property
    def stops_itself(self) -> bool:
        return not (self.iterations or self.noise_level)

    @property
    def cores(self) -> int:
        return self.workers or usable_cores()

    @property
    def cap(self) -> int:
        return self.max_iterations or self.iterations or _DEFAULT_CAP

    @property
    def is_plain(self) -> bool:
        """The discrepancy principle is proved only for the plain, unweighted iteration."""
        return self.proved and self.noise_level is not None


def _has_pixels(penalty: Any) -> bool:
    if penalty is None or isinstance(penalty, str):
        return False
    if not type(penalty).__module__.startswith("dgm_tomo."):
        return True
    return any(
        _has_pixels(value) if name == "constraint" else callable(value) or np.ndim(value) > 0
        for name, value in vars(penalty).items()
    )
