"""What the napari panel does, apart from its window."""

import logging
import math
import tempfile
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..api import reconstruct_file
from ..errors import DgmWarning
from ..files.writers.saving import volume_kind
from ..files.writers.volume import Scale
from ..inputs.opening import open_input
from ..job.earlier import with_settings_like
from ..options import Options


class CancelledError(Exception):
    """The user cancelled the run. The finished slices are kept."""


@dataclass
class Job:
    """One request from the panel, on the input at `path`.

    `say` and `progress` are called from other threads.
    """

    path: Path
    options: dict[str, Any]
    say: Callable[[str], object]
    progress: Callable[[int, int], object]
    cancelled: threading.Event = field(default_factory=threading.Event)

    def views(self) -> Any:
        """The scan as a lazy stack of projections, whose rows are the volume's slices."""
        import dask.array

        sinograms = open_input(self.path, Options.for_files(with_settings_like(self.options))).sinograms
        rows, count, columns = sinograms.shape

        def view(block_id: tuple[int, ...]) -> Any:
            return sinograms.read(range(rows), [block_id[0]]).swapaxes(0, 1)

        chunks = (1,) * count, (rows,), (columns,)
        return dask.array.map_blocks(view, chunks=chunks, dtype=sinograms.frames.dtype, meta=view((0,))[:0])

    def one_slice(self, index: int) -> tuple[Any, dict[str, Any]]:
        """Reconstruct one slice, and return it with the report."""
        import tifffile

        with tempfile.TemporaryDirectory() as folder:
            report = self._run(Path(folder, "slice.tif"), slices=(index, index + 1))
            return tifffile.imread(Path(folder, "slice.tif")), report

    def whole_stack(self, output: Path, overwrite: bool) -> tuple[Any, dict[str, Any]]:
        """Reconstruct or resume the whole volume, and return it unread with the report."""
        report = self._run(output, overwrite=overwrite, resume=not overwrite)
        return _open_lazily(output.expanduser(), report), report

    def _run(self, output: Path, **more: Any) -> dict[str, Any]:
        """Call `reconstruct_file`, passing on its log and progress, until it ends or is cancelled."""

        def progress(done: int, total: int) -> None:
            self.progress(done, total)
            if self.cancelled.is_set() and done < total:
                raise CancelledError

        log, handler = logging.getLogger("dgm_tomo"), _LogRelay(self.say)
        level = log.level
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        try:
            with warnings.catch_warnings(action="ignore", category=DgmWarning):  # the report has them
                return reconstruct_file(self.path, output, progress=progress, **self.options | more)
        finally:
            log.removeHandler(handler)
            log.setLevel(level)


class _LogRelay(logging.Handler):
    """Passes each log message to a function."""

    def __init__(self, say: Callable[[str], object]) -> None:
        super().__init__()
        self._say = say

    def emit(self, record: logging.LogRecord) -> None:
        self._say(record.getMessage())


def _open_lazily(output: Path, report: dict[str, Any]) -> Any:
    """A written volume as an array that is read on demand."""
    import dask.array

    counts, image_shape = report["shape"][:-2], report["shape"][-2:]
    count, frames = math.prod(counts), counts[0] if len(counts) > 1 else None
    first, scale = report["slices"][0]["slice"], report["range"] and Scale(report["dtype"], *report["range"])
    volume = volume_kind(output)(
        output, range(first, first + count), tuple(image_shape), 1, None, scale, frames
    )

    def page(block_id: tuple[int, ...]) -> Any:
        return volume.read(first + block_id[0])[None]

    chunks = (1,) * count, *((side,) for side in image_shape)
    return dask.array.map_blocks(page, chunks=chunks, dtype=volume.dtype, meta=page((0,))[:0]).reshape(
        report["shape"]
    )
