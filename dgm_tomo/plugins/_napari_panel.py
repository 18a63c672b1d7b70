"""The napari panel: open a scan, try a slice, run the stack."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
from magicgui import widgets
from napari.qt import create_worker
from qtpy.QtCore import QObject, Signal

from ..errors import InputError
from ..flags import options_in
from ._napari_jobs import CancelledError, Job


class _Relay(QObject):
    """Carries a job's news to the window's own thread."""

    said, advanced = Signal(str), Signal(int, int)


class Panel(widgets.Container):
    """The dock widget. Each button runs a `Job` on a worker thread."""

    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer, self._relay, self._shown = viewer, _Relay(), list[Any]()
        self._job: Job | None = None
        self._scan = widgets.FileEdit(label="Scan", tooltip="A file; or type a folder or a glob")
        self._angles = widgets.LineEdit(label="Angles", tooltip="0:180, or a file. Empty for the scan's own")
        self._flags = widgets.LineEdit(
            label="More flags", tooltip="As on the command line: --bin 2 --penalty tv"
        )
        self._slice = widgets.SpinBox(label="Slice", max=2**20)
        self._output = widgets.FileEdit(
            label="Output", mode="w", tooltip="NAME.tif, .zarr, .h5, .mrc, .mhd or a folder"
        )
        self._overwrite = widgets.CheckBox(text="Start again, and replace an existing output")
        self._open, self._try, self._run, self._cancel = (
            widgets.PushButton(text=text)
            for text in ("Open the scan", "Try this slice", "Run the stack", "Cancel")
        )
        self._bar = widgets.ProgressBar(label="Progress", value=0, max=1)
        self._warnings, self._log = (widgets.TextEdit(label=label) for label in ("Warnings", "Plan"))
        inputs = [self._scan, self._angles, self._flags, self._open, self._slice, self._try]
        run = [self._output, self._overwrite, self._run, self._bar, self._cancel, self._warnings, self._log]
        super().__init__(widgets=inputs + run)
        self._warnings.read_only = self._log.read_only = True
        self._warnings.max_height, self._cancel.enabled = 110, False
        self._relay.said.connect(self._log.native.append)
        self._relay.advanced.connect(self._advance)
        self._open.clicked.connect(lambda: self._start(Job.views, self._show_views))
        self._try.clicked.connect(self._try_slice)
        self._run.clicked.connect(self._run_stack)
        self._cancel.clicked.connect(self._cancel_job)

    def _try_slice(self) -> None:
        index = self._slice.value
        self._start(lambda job: job.one_slice(index), lambda result: self._show(f"slice {index}", *result))

    def _run_stack(self) -> None:
        output, overwrite = Path(self._output.value), self._overwrite.value
        self._start(
            lambda job: job.whole_stack(output, overwrite), lambda result: self._show(output.name, *result)
        )

    def _cancel_job(self) -> None:
        if self._job:
            self._job.cancelled.set()
            self._warnings.value = "Stopping after the slices that are under way"

    def _start(self, work: Callable[[Job], Any], show: Callable[[Any], None]) -> None:
        """Run `work` on a job made from the fields, off the window's thread, and `show` its result."""
        self._warnings.value = self._log.value = ""
        try:
            options = options_in(self._flags.value) | (
                {"angles": self._angles.value} if self._angles.value else {}
            )
        except InputError as error:
            return self._failed(error)
        self._job = Job(Path(self._scan.value), options, self._relay.said.emit, self._relay.advanced.emit)
        self._set_busy(True)
        ends = {"returned": show, "errored": self._failed, "finished": lambda: self._set_busy(False)}
        create_worker(work, self._job, _connect=ends)

    def _set_busy(self, is_busy: bool) -> None:
        self._open.enabled = self._try.enabled = self._run.enabled = not is_busy
        self._cancel.enabled = is_busy

    def _advance(self, done: int, total: int) -> None:
        self._bar.max, self._bar.value = total, done

    def _failed(self, error: Exception) -> None:
        if isinstance(error, CancelledError):
            self._overwrite.value, self._warnings.value = False, "Cancelled. Run the stack again to go on"
        else:
            self._warnings.value = f"Error: {str(error) or type(error).__name__}"

    def _show_views(self, views: Any) -> None:
        self._slice.value = views.shape[1] // 2
        self._add(views, Path(self._scan.value).name)

    def _show(self, name: str, volume: Any, report: dict[str, Any]) -> None:
        self._warnings.value = "\n".join(report["warnings"]) or "None"
        self._add(volume, name, scale=[report["voxel_size"]] * volume.ndim, metadata=report)

    def _add(self, image: Any, name: str, **settings: Any) -> None:
        """Add an image layer, and centre the view on it."""
        # Projections and slices share no coordinates, so only layers of one kind stay together.
        for other in [layer for layer in self._shown if bool(layer.metadata) != bool(settings)]:
            self._shown.remove(other)
            if other in self._viewer.layers:
                self._viewer.layers.remove(other)
        layer = self._viewer.add_image(image, name=name, **settings)
        self._shown.append(layer)
        for axis in range(image.ndim - 2):
            self._viewer.dims.set_point(axis, float(layer.extent.world[:, axis].mean()))
        layer.reset_contrast_limits()
        self._viewer.reset_view()
