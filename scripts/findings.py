"""What a run of `reconstruct_file` found: its corrections, and its warnings by their codes."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import tifffile

import dgm_tomo as dt
from dgm_tomo.errors import Notice

REFUSED = "refused"  # stands as the code of an input error
# Warnings that tell of a symptom. Any other is taken to name a cause.
SYMPTOMS = {
    "air-offset",
    "air-offset-remains",
    "arc-too-short",
    "blurred",
    "missing-values",
    "negative-values",
    "no-air",
    "no-center",
    "poor-fit",
    REFUSED,
    "stalled",
    "unfinished",
}
# Warnings that name the same cause as a correction.
SYNONYMS = {
    "filled-rows": "pixels",
    "lost-rows": "pixels",
    "stripes": "rings",
    "stripes-remain": "rings",
    "rings-remain": "rings",
    "starved-rays": "starvation",
}


@dataclass(frozen=True)
class Findings:
    """The names of a run's corrections, and the codes and texts of its warnings.

    `residual` is the final ‖Ax − y‖ of all slices.
    """

    corrections: set[str]
    codes: set[str]
    warnings: list[str]
    residual: float

    @property
    def named(self) -> set[str]:
        """The causes that the warnings name."""
        return {SYNONYMS.get(code, code).removeprefix("uncorrected-") for code in self.codes - SYMPTOMS}

    @property
    def causes(self) -> set[str]:
        """The faults that are corrected or named. Every sound detector has a blur."""
        return self.corrections - {"blur"} | self.named

    def names(self, cause: str) -> bool:
        """Whether a warning names it, alone or as one of two that the data cannot tell apart."""
        return any(cause in each.split("-or-") for each in self.named)

    def besides(self, *right: str) -> set[str]:
        """What is corrected or named, but none of these."""
        return {cause for cause in self.causes if set(right).isdisjoint(cause.split("-or-"))}

    def __str__(self) -> str:
        return ", ".join([*(f"{name} corrected" for name in sorted(self.corrections)), *sorted(self.codes)])


def solve(**arguments: Any) -> tuple[np.ndarray, Findings]:
    """The volume (slices, size, size) and the findings of `reconstruct_file`, on one core.

    The volume is empty if the scan is refused, so that one such scan does not void a whole target.
    A report holds only the warnings' texts, so each notice's code is noted as it is put into words.
    """
    codes, in_words = {}, Notice.__str__

    def noted(notice: Notice) -> str:
        if notice.code != "stored":
            codes[in_words(notice)] = notice.code
        return in_words(notice)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Notice, "__str__", noted):
        try:
            report = dt.reconstruct_file(output=Path(folder) / "volume.tif", workers=1, **arguments)
        except dt.InputError as error:
            return np.zeros((0, 0, 0)), Findings(set(), {REFUSED}, [str(error)], np.nan)
        volume = tifffile.imread(Path(folder) / "volume.tif")
    warnings = report["warnings"]
    return volume.reshape(-1, *volume.shape[-2:]), Findings(
        {made["name"] for made in report["corrections"]},
        {code for text, code in codes.items() if any(warning.endswith(text) for warning in warnings)},
        warnings,
        float(np.linalg.norm([each["residual"] for each in report["slices"]])),
    )
