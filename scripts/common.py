"""What the scripts share: timing, parallel runs, tables and simulated cases."""

import functools
import math
import os
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np

import dgm_tomo as dt
import phantoms

PENALTIES = {"nonneg": "default", "tv": "TV"}  # and their names on the scorecard
SCANS = Path(folder) if (folder := os.environ.get("DGM_TOMO_SCANS")) else None  # the measured ones
IDEAL_SWITCH = "DGM_TOMO_IDEAL"  # in the environment, so that worker processes see it too
_ROUGHNESS = {"smooth texture": -1.0, "rough texture": 0.0}
_Result = TypeVar("_Result")

# Many cases are hard on purpose. Where warnings count, they are read from the result.
warnings.simplefilter("ignore", dt.DgmWarning)


def default_instrument() -> phantoms.Instrument:
    """That of every benchmark: an ordinary one, or the ideal one under `scorecard.py --ideal`."""
    return phantoms.IDEAL if os.environ.get(IDEAL_SWITCH) else phantoms.Instrument()


def measured(integrals: np.ndarray, photons: float, peak: float = 2.0, seed: int = 0) -> np.ndarray:
    """An exact sinogram, or those of neighbouring rows, as that instrument measures them."""
    return default_instrument().measured(integrals, photons, peak, seed)


def repeated(sinogram: np.ndarray, photons: float, slices: int) -> np.ndarray:
    """The measured stack of an object that is the same in each slice."""
    if default_instrument() == phantoms.IDEAL:  # its rows are independent
        return np.stack([measured(sinogram, photons, seed=seed) for seed in range(slices)])
    return measured(np.broadcast_to(sinogram, (slices, *sinogram.shape)), photons)


def timed(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = call(*arguments, **keywords)
    return time.perf_counter() - start, result


def least_time(call: Callable[[], object], rounds: int) -> float:
    return min(timed(call)[0] for _ in range(rounds))


def in_parallel(function: Callable[..., _Result], *arguments: Iterable[Any]) -> list[_Result]:
    """Like `map`, with a process on each core. It is for work that is not timed."""

    def without_warnings(*each: Any) -> _Result:
        with warnings.catch_warnings(action="ignore", category=dt.DgmWarning):
            return function(*each)

    calls = (joblib.delayed(without_warnings)(*each) for each in zip(*arguments, strict=True))
    return joblib.Parallel(n_jobs=-1, batch_size=1, max_nbytes=None)(calls)


def table(header: str, rows: Iterable[Iterable[object]]) -> str:
    """A Markdown table; `header` has its titles between bars."""
    cells = (" | ".join(f"{c:z.1f}" if isinstance(c, float) else str(c) for c in row) for row in rows)
    return "\n".join([f"| {header} |", "|---" * (header.count("|") + 1) + "|", *(f"| {c} |" for c in cells)])


def half_turn(views: int, arc: float = 180) -> np.ndarray:
    return np.radians(np.arange(views) * arc / views)


def solve_centred(sinograms: np.ndarray, angles: np.ndarray, **options: Any) -> dt.Reconstruction:
    """`reconstruct` on one core, which undoes any blur. Like the peers, it is told where the axis is."""
    center = (sinograms.shape[-1] - 1) / 2
    return dt.reconstruct(sinograms, angles, center=center, correct="blur", workers=1, **options)


def blur_of(result: dt.Reconstruction) -> float:
    """The width that was undone, or 0."""
    return sum(made.size for made in result.corrections if made.name == "blur")


def problem_data(sinograms: np.ndarray, angles: np.ndarray, penalty: str, blur: float) -> Any:
    """The solver's data for a centred stack of one row, or of several that are coupled.

    No public function gives the iterates, so this uses the package's internals.
    """
    from dgm_tomo.model.coupling import change_between
    from dgm_tomo.model.data import prepare_data, stack_slices
    from dgm_tomo.model.detector import Detector
    from dgm_tomo.model.scan import Scan
    from dgm_tomo.options import Options
    from dgm_tomo.prepare.noise import measure_noise

    middle, columns = len(sinograms) // 2, sinograms.shape[-1]
    noise = measure_noise(sinograms[middle], sinograms[middle - 1] if middle else None, np.argsort(angles))
    options = Options(penalty=penalty, center=(columns - 1) / 2, size=columns, workers=1)
    scan = Scan(dt.ParallelBeam(angles), sinograms.shape, options, detector=Detector(blur, noise))
    slices = [prepare_data(scan, 0, sinogram.astype(np.float32)) for sinogram in sinograms]
    return stack_slices(slices, list(map(change_between, slices[:-1], slices[1:]))) if middle else slices[0]


def best_in_hindsight(
    sinogram: np.ndarray, angles: np.ndarray, truth: np.ndarray, penalty: str, blur: float
) -> float:
    """The highest PSNR of any iterate of the slice alone, on the full grid, with that blur in A."""
    from dgm_tomo.model.problem import problem_for
    from dgm_tomo.model.tuning import choose_tuning
    from dgm_tomo.solver.iteration import iterate

    data, scores = problem_data(sinogram[None], angles, penalty, blur), []
    for step in iterate(problem_for(data, choose_tuning(data))):
        scores.append(phantoms.psnr(data.scan.cropped(step.x), truth))
        if step.n > min(2 * int(np.argmax(scores)) + 20, 1000):
            break
    return max(scores)


@functools.cache
def exact(name: str, size: int, views: int, arc: float = 180) -> tuple[np.ndarray, np.ndarray]:
    """An image and its sinogram, made by no projector under test."""
    angles = half_turn(views, arc)
    if name.endswith("pores"):
        return phantoms.porous(size, angles, 0.9 if name == "dense pores" else 0.1, seed=3)
    if not hasattr(phantoms, name):
        return phantoms.textured(name, size, angles)
    thing = (
        getattr(phantoms, name)(size, seed=11)
        if name in ("foam", "grains")
        else getattr(phantoms, name)(size)
    )
    samples = 3 if size <= 512 else 2
    return thing.image(size, samples=samples), thing.integrals(phantoms.parallel_rays(angles, size), samples)


@functools.cache
def exact_stack(
    name: str, size: int, views: int, rows: int, planes: int = 2
) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring slices of a 3D object, and their sinograms. Each is the mean of some planes."""
    if name in _ROUGHNESS:
        return phantoms.textured_rod(size, rows, half_turn(views), _ROUGHNESS[name])
    thing, rays = getattr(phantoms, name)(size, size / 3), phantoms.parallel_rays(half_turn(views), size)
    cuts = [
        [thing.cut(row - (rows - 1) / 2 + dz) for dz in (np.arange(planes) + 0.5) / planes - 0.5]
        for row in range(rows)
    ]
    images = [np.mean([cut.image(size, samples=3 * planes // 2) for cut in each], axis=0) for each in cuts]
    sinograms = [np.mean([cut.integrals(rays, planes) for cut in each], axis=0) for each in cuts]
    return np.array(images), np.array(sinograms)


@dataclass(frozen=True)
class Case:
    """A simulated parallel-beam scan, centred on the detector. `name` is its object's."""

    name: str
    size: int
    views: int
    photons: float
    arc: float = 180

    def __str__(self) -> str:
        arc = f" over {self.arc}°" * (self.arc != 180)
        return f"{self.name}, {self.views} views{arc}, {self.dose}"

    @property
    def dose(self) -> str:
        power = math.log10(self.photons)
        photons = "10" + "⁰¹²³⁴⁵⁶"[int(power)] if power.is_integer() else f"{self.photons:g}"
        return f"{photons} photons"

    @property
    def angles(self) -> np.ndarray:
        return half_turn(self.views, self.arc)

    @property
    def truth(self) -> np.ndarray:
        return exact(self.name, self.size, self.views, self.arc)[0]

    def sinogram(self, seed: int = 5) -> np.ndarray:
        return measured(exact(self.name, self.size, self.views, self.arc)[1], self.photons, seed=seed)

    def repeated(self, slices: int) -> np.ndarray:
        """A stack of the one sinogram, with other noise in each slice."""
        return repeated(exact(self.name, self.size, self.views, self.arc)[1], self.photons, slices)

    def stack(self, rows: int, planes: int = 2) -> tuple[np.ndarray, np.ndarray]:
        """The true volume and the noisy sinograms, for the name of a 3D object."""
        volume, sinograms = exact_stack(self.name, self.size, self.views, rows, planes)
        return volume, measured(sinograms, self.photons, seed=5)
