"""The gradient A*P(Ax − y) without a projector: in parallel beam, A*PA is a convolution.

That holds on an endless detector, if no weight depends on the column. So the views are continued beyond their
edges, and the gradient is K ∗ x − b. Here b = A*Py takes one back projection, and K is the back projection of
the filter itself. The blur, its sharpening and the coupling of rows act on each frequency alone, so they are
applied to the spectra.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..geometry.beams import Geometry
from ..geometry.setup import Setup
from ..kernels.fft import GROUP, Transform, good_length
from ..kernels.lanes import LANES, load, store
from ..kernels.recycling import empty_array
from ..machine import compiled
from ..prepare.air import band_means, pixel_noise
from ..projectors.base import Projector
from ..projectors.fourier import FourierParallel
from ..solver.arrays import norm, stepped
from ..threads import by_rows, cached
from .data import ProblemData
from .detector import Blur, stripes_of
from .row_mixing import RowMixing
from .start import continuation
from .weighting import Ramp

_LEAST_SIZE = 192  # of the grid: below this there is no time to save
_LEAST_OVERLAP = 0.1  # the frequency up to which views overlap: with fewer of them, the projector is as quick
# Views are dense if they overlap up to this frequency, or if the filter is down to that where they do not.
_DENSE_OVERLAP, _DENSE_DAMPING = 0.44, 0.1
_FILLED_SHARE = 0.2  # of the usual line integral, that nearly all exceed if an object fills the view
_FAINT_STRIPES = 0.02  # of the noise's power, for a penalty that would restore a wall that they hide
_SHORT_PADDING = 0.125  # of the columns, within which K dies out if they are. Sparse ones give it streaks
_BATCH = 64  # rows of an image that are stepped together, while they are in the cache
_STRIPS = 8  # of spectra in one task, over all rows of a stack


def can_convolve(data: ProblemData, ramp: Ramp) -> bool:
    """Whether convolutions hold for these data, if their rays get no weights, and whether they save time."""
    scan, extent, coverage = data.scan, data.extent, data.scan.coverage
    holds = scan.geometry.rays_are_parallel and not (extent.half_acquisition or extent.cramped)
    has_prior = scan.fixed_grid or scan.material or scan.sheet or not scan.penalty.takes_start
    is_quicker = extent.size >= _LEAST_SIZE and coverage.overlap_frequency >= _LEAST_OVERLAP
    if has_prior or not (holds and is_quicker and scan.backend == "fourier"):
        return False
    # A missing wedge takes so many steps that small errors would add up in it.
    is_accurate = coverage.directions.closed and data.held_out.possible and not scan.options.proved
    middle = (data.slices[len(data.slices) // 2] if data.is_stack else data).sinogram
    if extent.truncated:
        # The views' continuations disagree in detail, which only dense views average out. And where some rays
        # meet next to nothing, a run on the projector finds out more of the outside than they hold.
        least, usual = np.percentile(band_means(middle), [2, 50])
        is_accurate &= _are_dense(data, ramp) and least > _FILLED_SHARE * usual
    if scan.detector.blur:  # stripes are taken out of b, and some of any concentric wall goes with them
        stripes = pixel_noise(middle.mean(axis=0, keepdims=True)) ** 2 / (data.noise.mean() or 1e-30)
        is_accurate &= stripes < (1 if scan.penalty.only_clips else _FAINT_STRIPES) + 1 / len(middle)
    return bool(is_accurate)


def dense_norm(data: ProblemData, ramp: Ramp) -> float | None:
    """‖A*PA‖, which is the kernel's largest gain, if the views are dense. Otherwise that is too high."""
    if not _are_dense(data, ramp):
        return None
    plain = Convolution(data, ramp, np.zeros((0, data.scan.setup.columns)))
    gains, counted = plain.kernel[0].max(axis=1).ravel(), _for_half_spectrum(np.ones(plain.period // 2 + 1))
    return float(np.max(gains / np.maximum(counted, 1))) * plain.period**2


def _are_dense(data: ProblemData, ramp: Ramp) -> bool:
    """Whether views overlap at the frequencies that a run fits, even across the widest gap between them."""
    coverage, arc = data.scan.coverage, data.scan.coverage.directions
    overlap = coverage.overlap_frequency * arc.step / np.diff(np.sort(arc.places), append=arc.period).max()
    overlap *= data.scan.setup.columns / ramp.columns  # a coarse grid has only a part of the filter
    return bool(overlap >= _DENSE_OVERLAP or ramp.damping(overlap) <= _DENSE_DAMPING)


@dataclass(frozen=True, eq=False)
class Convolution:
    """A step down the gradient of a slice or a stack. Nothing is computed until it is called."""

    data: ProblemData
    ramp: Ramp
    stiffness: np.ndarray  # of the coupling, as (rows − 1, columns)
    blur: float = 0.0
    discounts_stripes: bool = False  # as `Sharpening` does, but once, in b
    kept: np.ndarray | None = None  # 0 for each view that is held out

    def __call__(self, xi: np.ndarray, step: float, x: np.ndarray, overwrite: bool) -> np.ndarray:
        """ξ − step · (K ∗ x − b), which may `overwrite` ξ."""
        size, run_tasks, target = x.shape[-1], self.data.run_tasks, self._back_projection
        images, starts = x.reshape(-1, size, size), xi.reshape(-1, size, size)
        if not (images[:, size // 2].any() or norm(x)):
            return stepped(starts, step, target, overwrite=False).reshape(x.shape)
        (gains, cosines), period = self.kernel, self.period
        ends, transform = starts if overwrite else empty_array(starts.shape), Transform(period, size)
        spectra = _room_for_spectra(len(gains), len(images), size)  # of the images' rows
        mixing, count = RowMixing(self.blur, self.stiffness, blurs_first=True), max(_STRIPS // len(images), 1)

        def convolve_strips(k: int) -> None:
            strips = np.s_[k * count : (k + 1) * count]
            of_rows = spectra[strips].reshape(-1, *spectra.shape[2:])
            whole = _room_for_spectra(len(gains[strips]), len(images), period)
            transform.of_columns(of_rows, lines := whole.reshape(-1, *whole.shape[2:])[:, :period])
            mixing(whole, gains[strips], cosines[strips])
            transform.to_columns(lines, of_rows)

        def step_image(row: int) -> None:
            for part in np.array_split(np.arange(size), max(size // _BATCH, 1)):
                own, convolved = np.s_[row, part[0] : part[-1] + 1], np.empty((len(part), size), np.float32)
                transform.to_rows(spectra[:, *own], convolved)
                _descend(starts[own], np.float32(step), convolved, target[own], ends[own])

        run_tasks(lambda row: transform.of_rows(images[row], spectra[:, row, :size]), len(images))
        run_tasks(convolve_strips, math.ceil(len(gains) / count))
        run_tasks(step_image, len(images))
        return ends.reshape(x.shape)

    @cached
    def _view_weights(self) -> np.ndarray:
        weights = self.data.scan.coverage.redundancy_weights(half_acquisition=False)
        return (weights / weights.max() * (1 if self.kept is None else self.kept)).astype(np.float32)

    @cached
    def period(self) -> int:
        """The side of the padded image: twice the image's, unless the views are dense."""
        size = self.data.extent.size
        is_dense = self.kept is None and _are_dense(self.data, self.ramp)
        return 2 * good_length((size + (_SHORT_PADDING * self._columns if is_dense else size)) / 2)

    @property
    def _columns(self) -> int:
        return self.data.scan.setup.columns

    @cached
    def kernel(self) -> tuple[np.ndarray, np.ndarray]:
        """The spectrum of K with the blur along the rows, and each point's nearest cosine."""
        beam, weights = self.data.scan.geometry, self._view_weights.tobytes()
        gains, cosines = self.data.grid.recent(
            _kernel_spectrum, beam, weights, self.ramp, self._columns, self.period
        )
        return gains * self._blur_gains[cosines] ** 2 if self.blur else gains, cosines

    @property
    def _blur_gains(self) -> np.ndarray:
        return Blur(self.blur).response(self._columns) if self.blur else np.ones(self._columns, np.float32)

    @cached
    def _back_projection(self) -> np.ndarray:
        """b, as (slices, size, size)."""
        data, columns, size = self.data, self._columns, self.data.extent.size
        sinograms, center = data.sinogram.reshape(-1, *data.sinogram.shape[-2:]), data.scan.setup.center
        # A detector that sees the whole grid, with its corners.
        left, right = (max(math.ceil(size / math.sqrt(2) - reach), 0) for reach in (center, columns - center))
        width = left + columns + right
        length = 2 * good_length((width + (size if data.extent.truncated else columns)) / 2)
        cosines = _nearest_cosines(2 * _half_spectrum(length), columns)
        gains = (
            _for_half_spectrum(_filter_gains(self.ramp, columns, length)) * self._blur_gains[cosines] / length
        )
        stripes = (
            stripes_of(sinograms, data.noise) if self.discounts_stripes else np.zeros_like(sinograms[:, 0])
        )
        continue_views, transform = continuation(data, left, right), Transform(length, width)
        mixing = RowMixing(self.blur, self.stiffness, blurs_first=False)
        filtered = empty_array((*sinograms.shape[:2], width))
        gains, cosines = gains.reshape(-1, 1, LANES), np.repeat(cosines.reshape(-1, 1, LANES), GROUP, axis=1)

        weights = np.pad(self._view_weights, ((0, GROUP), (0, 0)))

        def filter_views(k: int) -> None:
            views = np.s_[k * GROUP : (k + 1) * GROUP]
            spectra = _room_for_spectra(len(gains), len(sinograms), GROUP)
            continue_views(views, filtered[:, views])
            for row, own in enumerate(filtered[:, views]):
                np.subtract(sinograms[row, views], stripes[row], out=own[:, left : left + columns])
                transform.of_rows(own, spectra[:, row])
            mixing(spectra, gains * weights[views], cosines)
            for row, own in enumerate(filtered[:, views]):
                transform.to_rows(spectra[:, row], own)

        data.run_tasks(filter_views, math.ceil(sinograms.shape[1] / GROUP))
        wide = data.grid.recent(_projector, data.scan.geometry, width, center + left, size)
        shape = len(sinograms), size, size
        return by_rows(lambda row: wide.adjoint(filtered[row]), shape, filtered, data.run_tasks)


def _room_for_spectra(strips: int, rows: int, points: int) -> np.ndarray:
    """An empty array (strips, rows, `points` + 1, 8). The spare point puts rows in other cache slots."""
    return empty_array((strips, rows, points + 1, LANES), np.complex64)


@compiled()
def _descend(xi: np.ndarray, step: np.float32, convolved: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out = ξ − step · (K ∗ x − b), where `out` may be ξ."""
    whole = out.size - out.size % LANES
    for i in range(0, whole, LANES):
        store(out, i, load(xi, i) + step * (load(b, i) - load(convolved, i)))
    for i in range(whole, out.size):
        out.flat[i] = xi.flat[i] + step * (b.flat[i] - convolved.flat[i])


def _half_spectrum(length: int) -> np.ndarray:
    """The frequencies from 0 to Nyquist in cycles a pixel, and a few more that fill the last strip."""
    return np.arange(LANES * (length // 2 // LANES + 1), dtype=np.float32) / length


def _for_half_spectrum(gains: np.ndarray) -> np.ndarray:
    """Gains from 0 to Nyquist, in whole strips. All but those two are doubled, to stand for their mirrors."""
    factors = np.full(gains.shape[-1], 2, np.float32)
    factors[[0, -1]] = 1
    return np.pad(gains * factors, [(0, 0)] * (gains.ndim - 1) + [(0, -len(factors) % LANES)])


def _filter_gains(ramp: Ramp, columns: int, length: int) -> np.ndarray:
    """The filter for views that are padded to `length`.

    The ramp comes from its taps, ∫|f| cos(πfn) df / 2 over ±1. Sampled in frequency, it would lose the mean.
    """
    distances = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(distances % 2, -2 / (np.pi * np.maximum(distances, 1)) ** 2, (distances == 0) / 2)
    damping = ramp.damping(2 * np.fft.rfftfreq(length) * columns / ramp.columns)
    return (np.fft.rfft(taps).real * damping).astype(np.float32)


def _nearest_cosines(f: np.ndarray, columns: int) -> np.ndarray:
    """The number of the nearest of a view's cosines, for each frequency."""
    return np.minimum(np.round(f * columns), columns - 1).astype(np.uint32)


def projector_for_views(data: ProblemData, views: np.ndarray) -> Projector:
    """The projector of the data's grid, on to only those views."""
    return data.grid.recent(_projector_for_views, data.scan.setup, data.extent.size, *views.tolist())


def _projector_for_views(setup: Setup, size: int, *views: int) -> Projector:
    beam = setup.geometry
    return _projector(beam.with_angles(beam.angles[list(views)]), setup.columns, setup.center, size)


def _projector(beam: Geometry, columns: int, center: float, size: int) -> Projector:
    return FourierParallel(Setup(beam, columns, center, size))


def _kernel_spectrum(
    beam: Geometry, view_weights: bytes, ramp: Ramp, columns: int, period: int
) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum of K on a square of side `period`, and its points' nearest cosines, both in strips."""
    reach = math.ceil(period / math.sqrt(2))
    taps = np.fft.irfft(_filter_gains(ramp, columns, 4 * reach))[np.abs(np.arange(-reach, reach + 1))]
    views = np.outer(np.frombuffer(view_weights, np.float32), taps.astype(np.float32))
    kernel = _projector(beam, len(taps), reach, period - 1).adjoint(views)
    transform, along = Transform(period, period - 1, origin=period // 2 - 1), _half_spectrum(period)
    spectra = _room_for_spectra(len(along) // LANES, 1, period)[:, 0, :period]
    transform.of_rows(kernel, spectra)
    transform.of_columns(spectra, spectra)
    factors = _for_half_spectrum(np.full(period // 2 + 1, beam.voxel_size / period**2, np.float32))
    radii = np.hypot(np.fft.fftfreq(period).astype(np.float32)[:, None], along.reshape(-1, 1, LANES))
    return spectra.real * factors.reshape(-1, 1, LANES), _nearest_cosines(2 * radii, columns)
