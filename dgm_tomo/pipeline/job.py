"""A plan carried out: begin or resume, solve what is left, publish."""

import dataclasses
import json
import logging
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ..ct.scan import Scan
from ..errors import InputError, warn
from ..files.preview import draw_preview
from ..projectors.geometry import is_3d
from . import engines, sizing
from .destination import Destination
from .plan import Plan
from .report import require_same_run
from .slabs import Slab
from .workspace import PREVIEW, Workspace

log = logging.getLogger("dgm_tomo")


class Job:
    """`workspace` must be held."""

    def __init__(self, plan: Plan, destination: Destination, workspace: Workspace) -> None:
        self.plan, self._destination, self._workspace = plan, destination, workspace

    def start(self, identity: dict[str, Any], overwrite: bool, resume: bool) -> None:
        workspace, survey = self._workspace, self.plan.survey
        if resume or not overwrite:
            workspace.load()
        if workspace.state and workspace.finished()[0]:
            if not resume:
                raise InputError(
                    f"{self._destination.workspace} holds an unfinished run: give --resume to continue it, "
                    "or --overwrite to start again"
                )
            require_same_run(workspace.state["identity"], identity)
            # Another machine's rounding must not move the centre between two slabs.
            settings = dataclasses.replace(survey.settings, **workspace.state["found"])
            self.plan = dataclasses.replace(self.plan, survey=dataclasses.replace(survey, settings=settings))
            workspace.state["overwrite"] |= overwrite
            if not self.is_published:
                self._require_free()
            return
        self._destination.require_free(overwrite)
        found = {"center": survey.settings.center, "size": survey.settings.size}
        workspace.begin(identity=identity, found=found, overwrite=bool(overwrite))
        self._volume().create()
        workspace.commit()

    @property
    def is_published(self) -> bool:
        """Whether a run was killed between publishing and tidying up."""
        if self._volume().path.exists():
            return False
        if not (
            self._destination.report.exists()
            and self._workspace.state
            and self._workspace.state.get("publishing")
        ):
            raise InputError(
                f"{self._volume().path} is gone: start again with --overwrite and without --resume"
            )
        return True

    def _require_free(self) -> None:
        state = self._workspace.state
        assert state
        self._destination.require_free(state["overwrite"] or state.get("publishing", False))

    def _volume(self) -> Any:
        plan, path = self.plan, self._workspace.folder / self._destination.volume.name
        assert plan.survey.settings.size
        return self._destination.kind(
            path, plan.slices, plan.survey.settings.size, plan.geometry.voxel_size, plan.unit
        )

    def solve(
        self,
        client: Any,
        max_memory: float | None,
        slab_size: int | None,
        progress: Callable[[int, int], object],
    ) -> None:
        plan, folder, volume = self.plan, self._workspace.folder, self._volume()
        settings, whole = plan.survey.settings, is_3d(plan.geometry)
        if client is not None and not whole:  # Dask's own threads fill a worker's cores
            settings = dataclasses.replace(settings, workers=settings.workers or 1)
        scan = Scan(plan.geometry, plan.shape, settings, contrast=plan.survey.contrast)
        done = self._workspace.finished()[0]
        threads, fitting = (0, len(plan.slices) if whole else sizing.LEAST_SLAB)
        if client is None:
            threads, fitting = sizing.threads_and_slab_size(plan, scan, max_memory)
        left = [k for k in plan.slices if k not in done]
        parts = sizing.divided(left, fitting if whole else slab_size or fitting)

        sinograms, copy = plan.sinograms, folder / "unpacked.tif"
        unpack = sinograms.needs_unpacking and len(parts) > 1
        copy_bytes = len(plan.slices) * sinograms.slice_bytes if unpack and not copy.exists() else 0
        self._destination.require_space(len(left) * 4 * volume.size**2 + copy_bytes)
        self._announce(len(done))
        if unpack:
            log.info("Unpacking the compressed projections, once")
            sinograms = sinograms.unpacked(plan.slices, copy)

        shared = plan.geometry, settings, scan.contrast, plan.weights, volume, plan.shown, folder
        slabs = [Slab(part, sinograms, plan.preparation.of_slab(part), *shared) for part in parts]
        advance = _counter(len(done), len(plan.slices), progress)
        if client is None:
            engines.run_here(slabs, scan, threads, advance)
        else:
            engines.run_on_cluster(slabs, client, advance)

    def _announce(self, done: int) -> None:
        for line in self.plan.in_words():
            log.info(line)
        for message in self.plan.warnings:
            warn(message)
        if done:
            log.info("Resuming: %d of %d slices are done", done, len(self.plan.slices))

    def publish(self, report: dict[str, Any]) -> None:
        workspace, destination = self._workspace, self._destination
        (workspace.folder / destination.report.name).write_text(json.dumps(report, indent=1) + "\n")
        with np.load(workspace.folder / PREVIEW) as kept:
            arrays = kept["image"], kept["residual"], kept["residuals"]
            draw_preview(
                workspace.folder / destination.preview.name,
                str(kept["title"]),
                *arrays,
                float(kept["target"]),
            )
        self._require_free()
        assert workspace.state
        workspace.state["publishing"] = True
        workspace.commit()
        destination.publish(workspace.folder)


def _counter(done: int, total: int, progress: Callable[[int, int], object]) -> Callable[[int], None]:
    lock = threading.Lock()

    def advance(count: int) -> None:
        nonlocal done
        with lock:
            done += count
            progress(done, total)

    advance(0)
    return advance
