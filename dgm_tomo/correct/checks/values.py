"""Checks for values that are not the line integrals of a nonnegative object."""

import numpy as np

from ...errors import Notice
from ...prepare.air import band_means, find_air, pixel_noise
from ...solver.penalties import Box
from ..evidence import AIR_TOLERANCE, CLEAR, LEAST_EFFECT, SLIGHT_MISFIT
from ..frames.borders import Borders
from ..hardening import check_scatter
from ..sampled import SampledRows
from .evenness import QUICK_STEPS, Evenness, best_size

_MAX_WIDTH_RATIO = 2.2  # the object's over the detector's, up to which the wider grid makes up for truncation
_FAINT = 0.015  # the depth of fringes over the contrast, and their mass over the object's, that costs little


def check_values(sampled: SampledRows) -> list[Notice]:
    """A warning of the first fault of the values that shows. Each can pass for those after it."""
    checks = _check_offset, _check_fringes, _check_afterglow, check_scatter, _check_negative
    return next(filter(None, (check(sampled) for check in checks)), []) if sampled.allows_pilots else []


def _check_offset(sampled: SampledRows) -> list[Notice]:
    """A warning if no air shows and the flats seem to be of another exposure.

    Such flats look like a wider or narrower object, so only the extremes can be told.
    """
    sinogram = sampled.sinograms[sampled.richest_row]
    has_flats = sampled.by_index[sampled.richest_row].open_beam is not None
    if sampled.options.thickness or not has_flats or find_air(sinogram):
        return []
    bands = band_means(sinogram, count := 16)
    # A cylinder's squared shadow is proportional to R² − s².
    places = 2 * ((np.arange(count) + 0.5) / count - (sampled.center + 0.5) / sinogram.shape[1])
    fall, top = np.polyfit(places**2, np.mean(bands**2, axis=0), 1)
    if np.percentile(bands, 5) < -AIR_TOLERANCE * sampled.contrast - pixel_noise(sinogram):
        symptom = "the flats are darker than the projections"
    elif sampled.extent.truncated and 0 < -fall * _MAX_WIDTH_RATIO**2 < top:
        symptom = "they fit only a far wider object, or flats that are too bright"
    else:
        return []
    text = f"no air shows beside the object, so the offset of the values is unknown, and {symptom}"
    remedy = "Use flats of the projections' exposure, or scan with air in view; otherwise trust only "
    return [Notice("unknown-offset", text, remedy + "differences within the image")]


def _check_fringes(sampled: SampledRows) -> list[Notice]:
    """A warning if bright fringes line both sides of the shadow, and the lower bound cuts them off.

    They project from a thin negative shell, which holds about √columns times their share of a view's sum.
    """
    from scipy.ndimage import maximum_filter1d

    if not _is_bounded_at_zero(sampled) or sampled.origin.phase_filter_length or sampled.extent.truncated:
        return []
    views = sampled.pilot_sinograms[sampled.richest_row][sampled.quick_pilot().views]
    for borders in (fault for fault in sampled.faults if isinstance(fault, Borders)):  # which hold no noise
        views = views[:, borders.left : views.shape[1] - borders.right]
    reach = round(views.shape[1] ** 0.5 / 2)  # in pixels, from a fringe to the shadow
    noise = min(pixel_noise(air.T) for air in (views[:, :reach], views[:, -reach:]))  # from view to view
    least = 3 * noise + _FAINT * sampled.contrast
    depths = -views * (views < -least) * (maximum_filter1d(views, 2 * reach + 1) > least)
    masses = np.cumsum(np.maximum(views, 0), axis=1)
    is_left = masses < masses[:, -1:] / 2
    weaker_side = np.minimum((depths * is_left).sum(axis=1), (depths * ~is_left).sum(axis=1))
    if 2 * weaker_side.mean() * views.shape[1] ** 0.5 <= _FAINT * masses[:, -1].mean():
        return []
    text = "fringes of phase contrast distort the edges, and cutting them off at 0 lowers all other values"
    remedy = "retrieve the phase with --delta-beta, or keep the fringes whole with --lower -inf (lower=None)"
    return [Notice("fringes", text, remedy)]


def _check_afterglow(sampled: SampledRows) -> list[Notice]:
    """A warning if the image's edges have trails, in the direction of rotation only.

    A frame is (1 − b)·T + b·G, where the glow G is a fading mean of earlier frames; `size` is b / (1 − b).
    Trails ahead of the edges are the control: blur, noise, stripes and a changing object favour neither.
    """
    if not (evenness := Evenness.of(sampled)) or not evenness.is_absorption:
        return []
    views, light = evenness.pilot.views, np.exp(-evenness.pilot.bins.average(evenness.sinogram))
    # The open beam's glow lowers the first views. That is undone but is no evidence, as objects change too.
    delays, surplus = np.geomspace(2, len(light) / 2), ((1 - light[0]) / light)[views]
    fadings = (1 - 1 / delays[:, None]) ** np.arange(len(light))[views]
    sums = fadings * surplus.sum(axis=1)
    starts = -np.mean(sums * evenness.sums, axis=1) / np.maximum(sums.var(axis=1), 1e-30)
    best = np.argmax(starts * sums.std(axis=1))
    image, delay = evenness.image, len(light) ** 0.5  # glows of many lengths resemble this one
    if starts[best] > 2 * LEAST_EFFECT:
        image, delay = (
            image + evenness.fitted(starts[best] * fadings[best, :, None] * surplus)[0],
            delays[best],
        )

    def trails(step: int) -> np.ndarray:
        glow = light[::step].copy()
        for view, frame in enumerate(light[::step][:-1]):
            glow[view + 1] = glow[view] + (frame - glow[view]) / delay
        return evenness.fitted((glow[::step] / light - 1)[views])[0]

    behind, seen = trails(1), evenness.seen
    if (size := best_size(lambda size: evenness.spread((image + size * behind)[seen]))) < 2 * LEAST_EFFECT:
        return []
    tried = image + size * behind, image + size * trails(-1)
    forward, backward = (evenness.spread(x[seen]) * evenness.spread(x[evenness.inside]) for x in tried)
    late = f"{100 * size / (1 + size):.0f} % of each frame's light came about {delay:.0f} views late"
    remedy = "pause between frames, use a faster scintillator, or correct the detector's lag"
    notice = Notice("afterglow", f"afterglow smears the image around the axis, as if {late}", remedy)
    return [notice] if forward < CLEAR * backward else []


def _check_negative(sampled: SampledRows) -> list[Notice]:
    """A warning if the lower bound is 0, and some row is fitted clearly better without it."""
    pilot = sampled.quick_pilot()
    for row in (
        set(sampled.inner_rows) & set(sampled.informative_rows) if _is_bounded_at_zero(sampled) else ()
    ):
        image = pilot.fitted(values := pilot.binned(sampled.pilot_sinograms[row]), QUICK_STEPS)[0]
        if -image.min() > 2 * LEAST_EFFECT * image.max():
            free = max(pilot.misfit(values), pilot.misfit_share(sampled.noise(pilot), values))
            # A missing wedge or noise makes a free image negative too, but a bounded one fits them as well.
            if pilot.misfit(values, steps=60, penalty=Box()) > max(1.6 * free, SLIGHT_MISFIT):
                text = "the object has negative values, which the lower bound of 0 cuts off"
                remedy = "give --lower -inf (lower=None), or the least value that it can have"
                return [Notice("negative-values", text, remedy)]
    return []


def _is_bounded_at_zero(sampled: SampledRows) -> bool:
    options = sampled.options
    return isinstance(options.penalty, str) and not np.ndim(options.lower) and options.lower == 0
