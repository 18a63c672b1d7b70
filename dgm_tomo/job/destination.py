"""The names that a run writes, and the checks that it destroys nothing."""

import json
import os
import shutil
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files.writers.saving import KINDS, move_volume, output_path, require_free, volume_kind
from ..files.writers.zarr import ZarrVolume


class Destination:
    """The paths of a run's volume, report, preview and workspace."""

    def __init__(self, output: str | os.PathLike, dtype: str = "float32") -> None:
        self.volume, self.kind, self._dtype = output_path(output), volume_kind(output), dtype
        self._suffix = self.volume.suffix if self.volume.suffix.lower() in KINDS else ""
        self._stem = self.volume.name.removesuffix(self._suffix)
        self.workspace = self.volume.with_name(self.volume.name + ".partial")
        # An integer volume is made at the end, when the range of all its slices is known.
        self.solved_name = self.volume.name if dtype == "float32" else f"float32-{self.volume.name}"

    def _named(self, ending: str) -> Path:
        return self.volume.with_name(self._stem + ending)

    @property
    def report(self) -> Path:
        """The report's path: a.json for a.zarr, unless that is the report of a.tif: then a.zarr.json."""
        short, long = self._named(".json"), self._named(f"{self._suffix or '.slices'}.json")
        return long if _output_in(long) == self.volume.name or self._is_of_another_volume(short) else short

    @property
    def is_finished(self) -> bool:
        """Whether the volume and its report are there."""
        return self.kind.is_one(self.volume) and self.report.is_file()

    @property
    def preview(self) -> Path:
        return self.report.with_suffix(".png")

    def _is_of_another_volume(self, report: Path) -> bool:
        """Whether that report exists, and belongs to another volume that does too."""
        if not report.is_file():
            return False
        if named := _output_in(report):
            return named != self.volume.name and report.with_name(named).exists()
        # A report that does not name its volume belongs to the one that was written last.
        volumes = [path for end in KINDS if (path := self._named(end)).exists()]
        return max(volumes, key=lambda path: path.stat().st_mtime, default=self.volume) != self.volume

    def require_apart_from(self, inputs: list[Path]) -> None:
        """Refuse an output that is one of the `inputs`, or a folder that holds one."""
        for path in (
            self.volume,
            self.report,
            self.preview,
            self.workspace,
            *self.kind.companions(self.volume),
        ):
            for input_path in inputs if path.exists() else []:
                if input_path.exists() and (
                    input_path.samefile(path) or input_path.resolve().is_relative_to(path.resolve())
                ):
                    raise InputError(
                        f"the output {path} is, or holds, the input {input_path}: choose another name"
                    )

    def require_free(self, overwrite: bool) -> None:
        """Refuse to replace an earlier output without `overwrite`, and anything else at all."""
        require_free(self.volume, self.kind.is_one, overwrite)
        for path in self.report, self.preview, *self.kind.companions(self.volume):
            require_free(path, Path.is_file, overwrite)

    def require_space(self, voxels: int, slices: int, done: int, other_bytes: int) -> None:
        """Refuse a run that would fill the disk.

        `voxels` are those of one slice, and `done` counts slices.
        """
        final = np.dtype(self._dtype).itemsize * voxels * slices
        needed = 4 * voxels * (slices - done) + other_bytes
        if self._dtype != "float32":
            needed += final
        if self.kind is ZarrVolume:
            needed += final // 7  # the pyramid: 1/8 + 1/64 + …
        free = shutil.disk_usage(self.workspace).free
        if needed > free:
            raise InputError(
                f"the run needs {needed / 1e9:.3g} GB on the disk of {self.volume.parent}, which has "
                f"{free / 1e9:.3g} GB free: make room, write elsewhere, or take fewer --slices"
            )

    def publish(self, folder: Path) -> None:
        """Move the finished files out of `folder`. The volume goes last, and vouches for the rest."""
        (folder / "picture").replace(self.preview)
        (folder / "report").replace(self.report)
        move_volume(self.kind, folder, self.volume)


def _output_in(report: Path) -> str | None:
    """The name of the volume that a report describes, or None if that cannot be read."""
    try:
        return Path(json.loads(report.read_text())["output"]).name
    except (OSError, ValueError, KeyError, TypeError):
        return None
