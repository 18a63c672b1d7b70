"""The detector: its noise, its blur B as a part of A, and the sharpening Q that keeps B from slowing a run.

B and Q act along each row, and across the rows where neighbouring ones are solved together. Both mirror the
views at their edges, and so are symmetric.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..machine import compiled
from ..prepare import spectrum
from ..prepare.air import pixel_noise
from ..prepare.noise import Noise
from ..projectors.base import Projector
from ..solver.arrays import Array, ForEach, constant_like, empty, in_turn, namespace, to_host
from ..solver.iteration import Problem, Weighting
from ..threads import by_rows, cached

_WALL_SIGMAS = 2.5  # of the stripes, beyond which the mean view shows a concentric wall
_SMOOTHED_SHARE = 32  # the mean view's spectrum is smoothed over this part of its frequencies
_compiled = compiled(fastmath=True, error_model="numpy")


@dataclass(frozen=True)
class Detector:
    """What the survey measured of the detector. The default is sharp, and its rows share no noise."""

    blur: float = 0.0  # the standard deviation of B, in pixels after any binning; 0 leaves B out
    noise: Noise = field(default_factory=Noise)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        noise: dict[str, Any] = {
            name: tuple(own) if isinstance(own, list) else own for name, own in stored["noise"].items()
        }
        return cls(stored["blur"], Noise(**noise))


@dataclass(frozen=True, eq=False)
class Blur:
    """A Gaussian with the standard deviation `width`, in pixels."""

    width: float
    run_tasks: ForEach = in_turn
    measured: Array | None = None  # 0 for rays that are left out, which Q must not see as edges

    @cached
    def taps(self) -> np.ndarray:
        """The weights of a pixel and of its neighbours to one side, out to three widths."""
        steps = np.arange(math.ceil(6 * self.width) + 1)
        taps = np.exp(-np.minimum((steps / self.width) ** 2, 200) / 2)
        taps /= 2 * taps.sum() - taps[0]
        lacking = self.width**2 - 2 * taps @ steps**2  # of the variance, if it is narrower than a pixel
        taps[:2] += -lacking, lacking / 2
        taps = taps[: math.ceil(3 * self.width) + 1]
        return taps / (2 * taps.sum() - taps[0])

    def response(self, columns: int) -> np.ndarray:
        """B's gain at each frequency of a view."""
        taps = self.taps
        waves = np.cos(np.pi * np.arange(columns)[:, None] / columns * np.arange(len(taps)))
        return (2 * waves @ taps - taps[0]).astype(np.float32)

    def sharpening(self, columns: int) -> np.ndarray:
        """Q's gain at each frequency of a view."""
        return 1 + self.width**2 * (1 - np.cos(np.pi * np.arange(columns) / columns))

    def blurred(self, views: Array, response: np.ndarray | None = None) -> Array:
        """B: of a sinogram, or of neighbouring rows (rows, views, columns). `response` replaces its own."""
        if response is None and _is_host_float32(views):
            return self._in_one_pass(_blur_row, views, self.taps.astype(np.float32))
        response, taps = self.response(views.shape[-1]) if response is None else response, self.taps.tolist()
        if views.ndim == 2:
            return spectrum.filtered(views * 1, response)
        count = views.shape[0]

        def at(row: int) -> Array:
            return views[int(_mirrored(row, count)), ...]

        def blurred_row(row: int) -> Array:
            mixed = at(row) * taps[0]
            for step in range(1, len(taps)):
                pair = at(row - step) + at(row + step)
                pair *= taps[step]
                mixed += pair
            return spectrum.filtered(mixed, response)

        return by_rows(blurred_row, views.shape, views, self.run_tasks)

    def sharpened(self, views: Array) -> Array:
        """Q = 1 − (width²/2) ∇². It undoes B to second order, and QB is at most 1, so the step stays safe."""
        share = self.width**2 / 2
        if self.measured is None and _is_host_float32(views):
            return self._in_one_pass(_sharpen_row, views, np.float32(share))

        def mask(row: int) -> Array:
            assert self.measured is not None
            return self.measured[row, ...] if self.measured.ndim == 3 else self.measured

        def sharpened_row(row: int) -> Array:
            own = views[row, ...] if views.ndim == 3 else views
            sharp, flow = own * 1, (own[:, 1:] - own[:, :-1]) * share
            if self.measured is not None:
                flow *= mask(row)[:, 1:] * mask(row)[:, :-1]
            sharp[:, 1:] += flow
            sharp[:, :-1] -= flow
            for other in (row - 1, row + 1) if views.ndim == 3 else ():
                if 0 <= other < views.shape[0]:
                    flow = own - views[other, ...]
                    flow *= share if self.measured is None else share * mask(row) * mask(other)
                    sharp += flow
            return sharp

        return (
            by_rows(sharpened_row, views.shape, views, self.run_tasks)
            if views.ndim == 3
            else sharpened_row(0)
        )

    def _in_one_pass(self, kernel: Callable[..., None], views: np.ndarray, weights: Any) -> np.ndarray:
        """B or Q by its compiled `kernel`. To these filters, a lone row is its own neighbour."""
        rows = np.ascontiguousarray(views).reshape(-1, *views.shape[-2:])
        result = empty(rows.shape, rows)
        self.run_tasks(lambda row: kernel(rows, row, weights, result[row]), len(rows))
        return result.reshape(views.shape)


def _is_host_float32(views: Array) -> bool:
    return isinstance(views, np.ndarray) and views.dtype == np.float32


@_compiled
def _mirrored(index: int, count: int) -> np.uint64:
    """The index of a row or a column, which is mirrored if it lies beyond the detector."""
    return np.uint64(index if 0 <= index < count else min(index % (2 * count), (-1 - index) % (2 * count)))


@_compiled
def _blur_row(views: np.ndarray, row: int, taps: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with one row of the blurred views."""
    (rows, view_count, columns), reach = views.shape, len(taps) - 1
    padded = np.empty(columns + 2 * reach, np.float32)
    inner = padded[reach : reach + columns]
    for view in range(view_count):
        inner[:] = 0
        for step in range(-reach, reach + 1):
            _add_times(inner, taps[abs(step)], views[_mirrored(row + step, rows), view])
        for step in range(reach):
            padded[reach - 1 - step] = inner[_mirrored(-1 - step, columns)]
            padded[reach + columns + step] = inner[_mirrored(columns + step, columns)]
        out[view] = 0
        for step in range(-reach, reach + 1):
            _add_times(out[view], taps[abs(step)], padded[reach + step :])


@_compiled
def _add_times(total: np.ndarray, factor: np.float32, values: np.ndarray) -> None:
    for j in range(len(total)):
        total[j] += factor * values[j]


@_compiled
def _sharpen_row(views: np.ndarray, row: int, share: np.float32, out: np.ndarray) -> None:
    """Fill `out` with one row of the sharpened views."""
    rows, view_count, columns = views.shape
    flow = np.zeros(columns + 1, np.float32)
    for view in range(view_count):
        own, sharp = views[row, view], out[view]
        low, high = views[max(row - 1, 0), view], views[min(row + 1, rows - 1), view]
        for j in range(columns - 1):
            flow[j + 1] = own[j + 1] - own[j]
        for j in range(columns):
            sharp[j] = own[j] + share * (flow[j] - flow[j + 1] + (own[j] - low[j]) + (own[j] - high[j]))


@dataclass(frozen=True, eq=False)
class Sharpening:
    """The weighting D Q P Q D, where D discounts the stripes in the mean view.

    Stripes arise after the blur, so undoing it would make strong rings of them. Held-out views cannot tell:
    they have the same stripes.
    """

    plain: Weighting  # P
    blur: Blur
    stripe_shares: np.ndarray  # of the mean view's power, at each frequency across the rows and along them
    kept: Array | None = None  # 0 for each view that is held out, as (views, 1)

    def __call__(self, residual: Array) -> Array:
        weighted = self.plain(self.blur.sharpened(self.without_stripes(residual)))
        return self.without_stripes(self.blur.sharpened(weighted), in_place=True)

    def without_stripes(self, views: Array, in_place: bool = False) -> Array:
        """D, of all the views or of some."""
        if not self.stripe_shares.any():
            return views
        means = _mean_views(views, self.kept)
        xp = namespace(means)
        spectra = spectrum.cosines(xp.matrix_transpose(spectrum.cosines(means)) * 1)
        spectra *= xp.matrix_transpose(constant_like(self.stripe_shares, spectra))
        stripes = spectrum.from_cosines(xp.matrix_transpose(spectrum.from_cosines(spectra)) * 1)
        result = views if in_place else views * 1
        for row, key in enumerate(_rows_of(views)):
            result[key] = views[key] - (
                stripes[row, ...] if self.kept is None else stripes[row, ...] * self.kept
            )
        return result


def _rows_of(views: Array) -> list[Any]:
    """The index of each row's sinogram."""
    return [(row, ...) for row in range(views.shape[0])] if views.ndim == 3 else [...]


def _mean_views(views: Array, kept: Array | None = None) -> Array:
    """The mean of the views that are kept, as (rows, columns)."""
    parts = (views[key] if kept is None else views[key] * kept for key in _rows_of(views))
    count = views.shape[-2] if kept is None else namespace(kept).sum(kept)
    sums = [namespace(part).sum(part, axis=0) for part in parts]
    return namespace(sums[0]).stack(sums) / count


def _stripe_shares(views: Array, noise: np.ndarray) -> np.ndarray:
    """The stripes' share of the mean view's power, by frequency. They are white, unlike a round object."""
    from scipy.fft import dctn
    from scipy.ndimage import gaussian_filter

    means = to_host(_mean_views(views))
    stripes = max(pixel_noise(means) ** 2 - spectrum.roughness(noise) / views.shape[-2], 0)
    widths = (len(means) // _SMOOTHED_SHARE, max(means.shape[1] / _SMOOTHED_SHARE, 4))
    power = gaussian_filter(np.square(dctn(means, norm="ortho"), dtype=float), widths)
    return np.minimum(stripes / (power + 1e-300), 1).astype(np.float32)


def stripes_of(views: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Wiener's estimate of the stripes, as (rows, columns). Peaks are a wall's, and are cut."""
    from scipy.fft import dctn, idctn

    stripes = idctn(dctn(_mean_views(views)) * _stripe_shares(views, noise))
    most = _WALL_SIGMAS * 1.4826 * np.median(np.abs(stripes))
    return np.clip(stripes, -most, most).astype(np.float32)


class _Blurred:
    """B A. Any filter that undoes the projector's own blur becomes one with B."""

    def __init__(self, blur: Blur, operator: Any, columns: int) -> None:
        self._projector: Any
        self._projector, gains = operator.apart() if isinstance(operator, Projector) else (operator, None)
        self._blur, self._response = blur, None if gains is None else blur.response(columns) * gains

    def forward(self, image: Array) -> Array:
        return self._blur.blurred(self._projector.forward(image), self._response)

    def adjoint(self, views: Array) -> Array:
        return self._projector.adjoint(self._blur.blurred(views, self._response))


def with_blur(
    problem: Problem, width: float, noise: np.ndarray | None, run_tasks: ForEach = in_turn
) -> Problem:
    """The problem with a blur of that width in its operator.

    Given the `noise`'s spectrum, its weighting becomes a `Sharpening`.
    """
    blur = Blur(width, run_tasks, problem.measured)
    if problem.descent:
        changes: dict[str, Any] = {"blur": width, "discounts_stripes": noise is not None}
        problem = dataclasses.replace(problem, descent=dataclasses.replace(problem.descent, **changes))
    if noise is not None:
        weighting = Sharpening(problem.weighting, blur, _stripe_shares(problem.data, noise))
        problem = dataclasses.replace(problem, weighting=weighting)
    if not width:
        return problem
    return dataclasses.replace(problem, operator=_Blurred(blur, problem.operator, problem.data.shape[-1]))
