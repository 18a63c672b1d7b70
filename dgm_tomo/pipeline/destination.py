"""The names that a run writes, and the checks that it destroys nothing."""

import shutil
from pathlib import Path

from ..errors import InputError
from ..files.volumes import volume_kind


class Destination:
    def __init__(self, output: Path) -> None:
        self.volume = output.absolute()
        if self.volume.name in ("", ".."):
            raise InputError(f"the output {output} has no name of its own: give one, such as volume.tif")
        self.kind = volume_kind(self.volume)
        self.report, self.preview = self.volume.with_suffix(".json"), self.volume.with_suffix(".png")
        self.workspace = self.volume.with_name(self.volume.name + ".partial")

    def require_apart_from(self, inputs: list[Path]) -> None:
        for path in (self.volume, self.report, self.preview, self.workspace):
            for source in inputs if path.exists() else []:
                if source.exists() and (
                    source.samefile(path) or source.resolve().is_relative_to(path.resolve())
                ):
                    raise InputError(
                        f"the output {path} is, or holds, the input {source}: choose another name"
                    )

    def require_free(self, overwrite: bool) -> None:
        for path in (self.volume, self.report, self.preview):
            if not (path.exists() or path.is_symlink()):
                continue
            if not (self.kind.is_one(path) if path == self.volume else path.is_file()):
                raise InputError(f"{path} exists and is not a reconstruction's output: choose another name")
            if not overwrite:
                raise InputError(f"{path} exists: give --overwrite to replace it, or choose another name")

    def require_space(self, needed: int) -> None:
        free = shutil.disk_usage(self.workspace).free
        if needed > free:
            raise InputError(
                f"the run needs {needed / 1e9:.3g} GB on the disk of {self.volume.parent}, which has "
                f"{free / 1e9:.3g} GB free: make room, write elsewhere, or take fewer --slices"
            )

    def publish(self, folder: Path) -> None:
        """Move the finished files out of `folder`. The volume goes last, and vouches for the rest."""
        if self.volume.is_dir():  # a rename cannot replace a folder
            self.volume.replace(folder / "replaced")
        for path in (self.preview, self.report, self.volume):
            (folder / path.name).replace(path)
