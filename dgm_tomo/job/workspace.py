"""The folder beside the output that holds a run's unfinished work, and the sink that fills it."""

import contextlib
import json
import shutil
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import filelock
import numpy as np

from ..errors import InputError
from ..files.writers.preview import subsample
from ..files.writers.volume import Volume, flush_to_disk
from ..recon.outcome import Outcome

FORMAT_VERSION = 1
PREVIEW = "preview.npz"
_STATE, _LOCK = "state.json", "lock"


class Workspace:
    """The folder of unfinished work, with the resume state and a record of each finished slice or slab.

    Each fresh run gets its own subfolder, so that stragglers of a killed one cannot write into it.
    """

    def __init__(self, root: Path) -> None:
        self._root = root
        self.state: dict[str, Any] | None = None

    @property
    def folder(self) -> Path:
        """This run's own subfolder."""
        assert self.state
        return self._root / self.state["run"]

    def load(self) -> None:
        """Read the resume state, which stays None if there is none."""
        path = self._root / _STATE
        try:
            state = json.loads(path.read_text()) if path.exists() else None
            version = state["format_version"] if state is not None else FORMAT_VERSION
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} is damaged: start again with --overwrite and without --resume"
            ) from None
        if version != FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}: resume with the dgm-tomo that wrote it")
        self.state = state

    def begin(self, **facts: Any) -> None:
        """Discard earlier work, and start a state with those `facts`. It cannot be resumed until `commit`."""
        self._clear()
        self.state = {"format_version": FORMAT_VERSION, "run": f"run-{uuid.uuid4().hex[:12]}", **facts}
        self.folder.mkdir()

    def commit(self) -> None:
        """Write the state to disk."""
        with write_whole(self._root / _STATE) as file:
            file.write(json.dumps(self.state, indent=1).encode())

    def keep_value(self, name: str, value: float, still_serves: Callable[[float], bool]) -> float:
        """The stored value of that name if it `still_serves`. Otherwise store `value`, and return that."""
        assert self.state
        if name not in self.state or not still_serves(self.state[name]):
            self.state[name] = value
            self.commit()
        return self.state[name]

    def finished(self) -> tuple[set[int], list[dict[str, Any]]]:
        """The slices that are on disk, and their records in order."""
        slabs = (
            [json.loads(path.read_text()) for path in self.folder.glob("slab-*.json")] if self.state else []
        )
        records = {
            (record.get("frame", 0), record["slice"]): record for slab in slabs for record in slab["slices"]
        }
        done = {k for slab in slabs for k in range(slab["start"], slab["stop"])}
        return done, [records[k] for k in sorted(records)]

    def _clear(self) -> None:
        """Delete the state and the work of every run."""
        (self._root / _STATE).unlink(missing_ok=True)
        for folder in self._root.glob("run-*"):
            shutil.rmtree(folder, ignore_errors=True)
        for unfinished in self._root.glob("*.tmp"):
            unfinished.unlink()

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Keep other runs out. The folder is removed afterwards, unless an unfinished run has slabs there."""
        lock = filelock.FileLock(self._root / _LOCK)
        try:
            self._root.mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(
                f"another run is writing {self._root.with_suffix('')}: wait for it to end"
            ) from None
        except OSError as error:
            raise InputError(
                f"cannot write in {self._root.parent} ({error.strerror}): choose another folder"
            ) from None
        try:
            yield
            self._clear()
        finally:
            if not any(self._root.glob("run-*/slab-*.json")):
                self._clear()
            with contextlib.suppress(OSError):  # Windows keeps an open file, and then removes it on release
                (self._root / _LOCK).unlink()
            lock.release()
            with contextlib.suppress(OSError):
                self._root.rmdir()


@dataclass(frozen=True, eq=False)
class DiskSink:
    """Writes solved slices into the volume and records them as done, here or on a cluster's worker."""

    volume: Volume
    folder: Path  # of this run's unfinished work
    preview_slice: int
    angles: np.ndarray
    frame: int | None = None  # of a time series

    def keep(self, rows: range, outcome: Outcome) -> int:
        """Write those of the rows that the volume holds, and count them. They are done only once recorded."""
        first, count = self.volume.slices.start, self.volume.shape[-3]
        kept, offset = range(max(rows.start, first), min(rows.stop, first + count)), (self.frame or 0) * count
        images = outcome.image if outcome.image.ndim == 3 else outcome.image[None]
        for row in kept:
            self.volume.write(offset + row, images[row - rows.start])
        if self.preview_slice in kept and not self.frame:
            self._keep_preview(outcome, rows.index(self.preview_slice))
        record = ({} if self.frame is None else {"frame": self.frame}) | _slice_record(kept.start, outcome)
        record_slab(self.folder, range(offset + kept.start, offset + kept.stop), [record])
        return len(kept)

    def _keep_preview(self, outcome: Outcome, row: int) -> None:
        """Save the image, residual and misfits from which the preview is drawn at the end."""
        image, residual, result = outcome.image, outcome.residual, outcome.result
        if residual.ndim == 3:  # an orbit's volume can have more or fewer slices than the detector has rows
            residual = residual[row * len(residual) // len(image)]
        image = image[row] if image.ndim == 3 else image
        with write_whole(self.folder / PREVIEW) as file:
            np.savez(
                file,
                title=f"Slice {self.preview_slice}: {result.iterations} iterations, {result.stop_reason}",
                image=subsample(image),
                residual=subsample(
                    residual[np.argsort(self.angles)] if len(residual) == len(self.angles) else residual
                ),
                residuals=result.misfits,
                target=np.nan if result.threshold is None else result.threshold,
            )


def _slice_record(index: int, outcome: Outcome) -> dict[str, Any]:
    """The record of a slice or slab: its entry in the report, and its warnings."""
    result = outcome.result
    return {
        "slice": index,
        "iterations": result.iterations,
        "stop_reason": str(result.stop_reason),
        "noise_level": result.noise_level,
        "measured_noise": result.measured_noise,
        "residual": float(result.residuals[-1]),
        "target": result.target,
        "misfit": float(result.misfits[-1]),
        "threshold": result.threshold,
        "truncated": result.truncated,
        "coupled": result.coupled,
        "proved": result.proved,
        "missing_values": outcome.gaps,
        "warnings": list(map(str, outcome.notices)),
    }


def record_slab(folder: Path, slices: range, records: list[dict[str, Any]]) -> None:
    """Mark those slices as done, with their records for the report."""
    with write_whole(folder / f"slab-{slices.start}-{slices.stop}.json") as file:
        file.write(json.dumps({"start": slices.start, "stop": slices.stop, "slices": records}).encode())


@contextlib.contextmanager
def write_whole(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for writing, which gets its name only once it is complete."""
    unfinished = path.with_name(f"{uuid.uuid4().hex}.tmp")
    with unfinished.open("wb") as file:
        yield file
        flush_to_disk(file)
    unfinished.replace(path)
