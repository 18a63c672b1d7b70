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
from ..files.writers.preview import thinned
from ..files.writers.volume import Volume, flush_to_disk
from ..recon.outcome import Outcome

FORMAT_VERSION = 1
PREVIEW = "preview.npz"
_STATE, _LOCK = "state.json", "lock"


@contextlib.contextmanager
def write_whole(path: Path) -> Iterator[IO[bytes]]:
    """The file appears only once it is complete."""
    unfinished = path.with_name(f"{uuid.uuid4().hex}.tmp")
    with unfinished.open("wb") as file:
        yield file
        flush_to_disk(file)
    unfinished.replace(path)


def record_slab(folder: Path, slices: range, records: list[dict[str, Any]]) -> None:
    with write_whole(folder / f"slab-{slices.start}-{slices.stop}.json") as file:
        file.write(json.dumps({"start": slices.start, "stop": slices.stop, "slices": records}).encode())


class Workspace:
    """Each fresh run gets its own subfolder, so that stragglers of a killed one cannot write into it."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self.state: dict[str, Any] | None = None

    @property
    def folder(self) -> Path:
        assert self.state
        return self._root / self.state["run"]

    def load(self) -> None:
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
        """Discard earlier work. Nothing can be resumed until `commit`."""
        self._clear()
        self.state = {"format_version": FORMAT_VERSION, "run": f"run-{uuid.uuid4().hex[:12]}", **facts}
        self.folder.mkdir()

    def commit(self) -> None:
        with write_whole(self._root / _STATE) as file:
            file.write(json.dumps(self.state, indent=1).encode())

    def settled(self, name: str, value: float, still_serves: Callable[[float], bool]) -> float:
        """The value that the run began with, or else this one."""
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
        records = {record["slice"]: record for slab in slabs for record in slab["slices"]}
        done = {k for slab in slabs for k in range(slab["start"], slab["stop"])}
        return done, [records[k] for k in sorted(records)]

    def _clear(self) -> None:
        (self._root / _STATE).unlink(missing_ok=True)
        for folder in self._root.glob("run-*"):
            shutil.rmtree(folder, ignore_errors=True)
        for unfinished in self._root.glob("*.tmp"):
            unfinished.unlink()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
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
class OnDisk:
    volume: Volume
    folder: Path  # of this run's unfinished work
    shown: int  # the slice in the preview
    angles: np.ndarray

    def keep(self, rows: range, outcome: Outcome) -> int:
        """Writes the rows that the volume holds, and counts them. They are done only once recorded."""
        kept = range(max(rows.start, self.volume.slices.start), min(rows.stop, self.volume.slices.stop))
        images = outcome.image if outcome.image.ndim == 3 else outcome.image[None]
        for row in kept:
            self.volume.write(row, images[row - rows.start])
        if self.shown in kept:
            self._keep_preview(outcome, rows.index(self.shown))
        record_slab(self.folder, kept, [_record(kept.start, outcome)])
        return len(kept)

    def _keep_preview(self, outcome: Outcome, row: int) -> None:
        image, residual = (a[row] if a.ndim == 3 else a for a in (outcome.image, outcome.residual))
        result = outcome.result
        with write_whole(self.folder / PREVIEW) as file:
            np.savez(
                file,
                title=f"Slice {self.shown}: {result.iterations} iterations, {result.stop_reason}",
                image=thinned(image),
                residual=thinned(residual[np.argsort(self.angles)]),
                residuals=result.misfits,
                target=np.nan if result.threshold is None else result.threshold,
            )


def _record(index: int, outcome: Outcome) -> dict[str, Any]:
    result = outcome.result
    return {
        "slice": index,
        "iterations": result.iterations,
        "stop_reason": str(result.stop_reason),
        "noise_level": result.noise_level,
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
