"""The shape that every correction has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ..errors import Notice
from ..prepare.resampling import REACH
from .rows import Row, Rows
from .sampled import SampledRows

_LEAST_GAIN = 0.98
_BLUR_ALONE = 0.99  # what mixing rows gains anyway


@dataclass(frozen=True)
class Fault(ABC):
    """Its fields are plain values, as the resume state keeps them."""

    name: ClassVar[str]  # in `correct`
    unit: ClassVar[str]  # of `size`
    treatment: ClassVar[str] = "corrected"
    other_remedy: ClassVar[str] = ""  # ends the advice that is given when it is not mended
    in_frames: ClassVar[bool] = False  # found without a pilot, and mended before the air is measured

    size: float

    @classmethod
    @abstractmethod
    def find(cls, sample: SampledRows) -> Self | None:
        """None unless the evidence is clear."""

    @abstractmethod
    def in_words(self) -> str: ...

    @abstractmethod
    def mended(self, rows: Rows, index: int) -> Row: ...

    @property
    def halo(self) -> int:
        """The rows on each side that `mended` reads."""
        return 0

    @property
    def reach(self) -> int:
        """The rows by which it moves the data."""
        return max(self.halo - REACH, 0)

    @property
    def harms(self) -> bool:
        """Whether it is worth a warning if it is not mended."""
        return True

    def notices(self) -> list[Notice]:
        """Warnings that stand though it is mended."""
        return []

    def offsets(self, row: int) -> np.ndarray | float:
        """How far the axis stands from its usual column in that row, in each view."""
        return 0.0


def improves(fault: Fault, sample: SampledRows) -> bool:
    """Whether held-out views are predicted better once it is mended."""
    mended = sample.also_mending(fault)
    before, after = (version.held_out_misfit(mended) for version in (sample, mended))
    if before is None or after is None:
        return False
    # Where noise is most of the misfit, no correction can lower that much.
    return after < before * (_LEAST_GAIN if not _fits_to_noise(mended) else _BLUR_ALONE if fault.halo else 1)


def _fits_to_noise(sample: SampledRows) -> bool:
    pilot = sample.coarse_pilot
    residual = pilot.fitted(pilot.binned(sample.levelled[sample.richest]))[1]
    return pilot.problem.misfit(residual) ** 2 < 2 * sample.noise_misfit(pilot)


def in_ranges(numbers: Sequence[int], most: int = 6) -> str:
    """Rising numbers, as "3, 7 to 9"."""
    parts = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    words = [
        f"{part[0]}{', ' if len(part) == 2 else ' to '}{part[-1]}" if len(part) > 1 else str(part[0])
        for part in parts
    ]
    return ", ".join(words[:most]) + (f" and {sum(map(len, parts[most:]))} more" if len(parts) > most else "")
