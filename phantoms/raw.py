"""Raw scans as a detector writes them, sound or with faults."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .ellipsoids import Ellipsoid, Ellipsoids
from .instrument import IDEAL, Instrument
from .scanner import Scanner

_DARK, _FRAMES, _FULL_SCALE = 90, 8, 20_000
_DARK_8_BIT, _FULL_SCALE_8_BIT = 4, 200
_AFTERGLOW_DECAY = 0.9  # from one frame to the next


@dataclass(frozen=True, eq=False)
class RawScan:
    """Frames are (frames, rows, columns). `scale` turns the object's values into attenuation.

    `scanner` is what the user knows of the scan: it has none of the faults, and a view for each frame.
    """

    scanner: Scanner
    scale: float
    projections: np.ndarray
    flats: np.ndarray | None
    darks: np.ndarray | None
    flats_after: np.ndarray | None

    def line_integrals(self) -> np.ndarray:
        dark = 0 if self.darks is None else self.darks.mean(axis=0)
        flat = np.percentile(self.projections, 95) if self.flats is None else self.flats.mean(axis=0)
        ratios = np.maximum(self.projections - dark, 0.5) / np.maximum(flat - dark, 0.5)
        return -np.log(ratios).swapaxes(0, 1).astype(np.float32)

    def written(self, folder: Path) -> dict[str, Any]:
        """The arguments of `reconstruct_file` but the output."""
        import tifffile

        frames = {
            "input": self.projections,
            "flats": self.flats,
            "darks": self.darks,
            "flats_after": self.flats_after,
        }
        paths = {name: folder / f"{name}.tif" for name, pages in frames.items() if pages is not None}
        for name, path in paths.items():
            tifffile.imwrite(path, frames[name], photometric="minisblack")
        scanner, beam = self.scanner, {}
        if np.isfinite(scanner.source):
            geometry = "cone" if scanner.cone else "fan"
            beam = {"geometry": geometry, "source_distance": scanner.source, "detector_distance": 0}
        return {**paths, **beam, "angles": scanner.angles, "layout": "projections"}


@dataclass(frozen=True)
class _Faults:
    """The strength of each fault, as `raw_scan` describes them."""

    tilt: float = 0
    lean: float = 0
    jitter: float = 0
    jump: float = 0
    drift: float = 0
    rise: float = 0
    pitch: float = 0
    curved: float = False
    post: float = 0
    hardening: float = 1
    scatter: float = 0
    fringes: float = 0
    flicker: float = 0
    beam_drift: float = 0
    border: float = 0
    faded_borders: float = 0
    lost_views: float = 0
    rings: float = 0
    broad_rings: float = 0
    afterglow: float = 0
    zingers: float = 0
    saturated: float = 0
    stuck_pixels: float = 0
    module_gap: float = 0
    dead_rows: float = 0
    shaded_flats: float = 0
    lit_darks: float = 0
    exposure: float = 1
    no_darks: float = False
    no_flats: float = False
    lost_frames: float = 0
    unstored_gap: float = 0


def raw_scan(
    thing: Ellipsoids,
    scanner: Scanner,
    photons: float = 1e4,
    peak: float = 2.0,
    seed: int = 0,
    instrument: Instrument = IDEAL,
    **faults: float,
) -> RawScan:
    """The frames of a scan. `peak` is the longest path's line integral. Each fault has a strength:

    tilt, lean           degrees of the axis, in the detector's plane and out of it
    jitter, jump, drift  pixels that the sample moves across the axis
    rise, pitch          rows that it moves along the axis: in the whole scan, and in each turn of a helix
    curved               True for a detector that is an arc about the source
    post                 degrees that an opaque post, which turns with the sample, subtends at the axis
    hardening, scatter, fringes, flicker
                         as those of `Instrument`, where they are stronger; 4, 0.06, 1.5 and 0.03 are strong
    beam_drift           the beam's change during the scan, as a share; there are then flats after it too
    border               the share of the columns that are unlit
    faded_borders        the share of the beam that is lost at the sides
    lost_views           the count of views without beam
    rings, broad_rings   the spread of the gains that the flats do not show
    afterglow            the share of each frame's light that comes late, over about ten frames
    zingers, saturated   shares of the pixels
    stuck_pixels         the count of patches, of up to 2 × 3 pixels, that read the same in every frame
    module_gap           the count of columns that read the largest number in every frame
    dead_rows            the count of rows that read zero, from the middle one on
    shaded_flats, lit_darks
                         counts of flats with the sample in them, and of darks with the beam on
    exposure             that of the flats, as a factor
    no_darks             True for a detector with no dark level, which stores no darks
    no_flats             True for an instrument that evens out its beam and pixels, and stores only views
    lost_frames          the count of frames in a row that are not stored; the user spreads the rest evenly
    unstored_gap         the count of columns between two chips that are not stored
    """
    from scipy.ndimage import gaussian_filter1d

    fault = _Faults(**faults)
    noise, random, pixels = (np.random.default_rng(seed + k) for k in (0, 1000, 2000))
    views, shape = len(scanner.angles), (scanner.rows, scanner.columns)
    time, places = np.linspace(0, 1, views), np.linspace(0, 1, scanner.columns)
    scale, integrals = _integrals(thing, scanner, peak, fault, random, instrument)
    flaws = "hardening", "scatter", "fringes", "flicker"
    stronger = {name: max(getattr(fault, name), getattr(instrument, name)) for name in flaws}
    instrument = dataclasses.replace(instrument, **stronger)
    shadows = instrument.shadows(integrals)

    broad = gaussian_filter1d(random.normal(size=shape), scanner.columns / 50)
    rings = 1 + fault.rings * random.normal(size=shape) + fault.broad_rings * broad / broad.std()
    change = fault.beam_drift * np.sin(17 * places + np.arange(scanner.rows)[:, None] / 5)
    beam = _beam(places, fault) * np.ones(shape)
    seen = beam * (1 + time[:, None, None] * change) * rings * shadows
    seen[views // 3 : views // 3 + int(fault.lost_views)] = 0
    seen = _with_afterglow(seen, fault.afterglow, beam)
    flats, darks = np.tile(fault.exposure * beam, (_FRAMES, 1, 1)), np.zeros((_FRAMES, *shape))
    flats[: int(fault.shaded_flats)] *= shadows[0]
    darks[_FRAMES - int(fault.lit_darks) :] = beam

    gain, dark = min(_FULL_SCALE / photons, 20), 0 if fault.no_flats or fault.no_darks else _DARK
    gains = gain * (1 + (0 if fault.no_flats else instrument.gains) * pixels.normal(size=shape))
    drifted = gains * (1 + instrument.gain_drift * pixels.normal(size=shape))

    def counted(light: np.ndarray, gains: np.ndarray) -> np.ndarray:
        counts = gains * instrument.counted(photons * light, noise)
        counts += noise.normal(dark, min(gain / 4, 3), light.shape)
        return np.clip(counts.round(), 0, 65535).astype(np.uint16)

    projections = counted(seen, drifted)
    frames = [projections, counted(flats, gains), counted(darks, gains)]
    if change.any():
        frames.append(counted(np.tile(beam * (1 + change), (_FRAMES, 1, 1)), drifted))
    level, struck = min(_FULL_SCALE, 20 * photons), random.random(seen.shape) < fault.zingers
    projections[struck] += (random.uniform(0.3, 2, struck.sum()) * level).astype(np.uint16)
    side = np.sqrt(fault.saturated)
    projections[views // 2 : views // 2 + int(side * views), :, np.abs(places - 0.4) < side / 2] = 65535
    if instrument.bits == 8:
        step, offset = level / _FULL_SCALE_8_BIT, _DARK_8_BIT * bool(dark)
        frames = [np.clip((f / step - dark / step + offset).round(), 0, 255).astype(np.uint8) for f in frames]
        level = _FULL_SCALE_8_BIT
    _break_pixels(frames, fault, level, pixels)
    return _stored(frames, scanner, scale, fault)


def _integrals(
    thing: Ellipsoids,
    scanner: Scanner,
    peak: float,
    fault: _Faults,
    random: np.random.Generator,
    instrument: Instrument,
) -> tuple[float, np.ndarray]:
    """The scale of the object's values, and the attenuation (views, rows, columns) on the faulty scanner."""
    time = np.linspace(0, 1, len(scanner.angles))
    across = fault.jitter * random.normal(size=len(time)) + fault.jump * (time > 0.4)
    across += fault.drift * (time**2 + 0.2 * np.sin(9 * time))
    along = fault.rise * time**1.3
    moves = {
        "tilt": np.radians(fault.tilt),
        "lean": np.radians(fault.lean),
        "across": across - across.mean(),
        "along": along - along.mean(),
        "pitch": fault.pitch,
        "curved": fault.curved,
    }
    moves = {name: move for name, move in moves.items() if np.any(move)}
    faulty = dataclasses.replace(scanner, **moves)
    trace = Scanner.integrals if instrument == IDEAL else Scanner.traced
    integrals = trace(faulty, thing)
    scale = peak / float((trace(scanner, thing) if moves else integrals).max())
    integrals = scale * integrals
    if fault.post:
        # It stands outside the field of view, and is in line with the sample at 90°.
        distance = min(4 * scanner.columns, scanner.source / 2)
        radius = distance * math.sin(math.radians(fault.post / 2))
        post = Ellipsoid(15 / radius, (distance, 0, 0), (radius, radius, 1e3 * distance))
        integrals += faulty.traced(Ellipsoids([post]))
    return scale, integrals.swapaxes(0, 1)


def _beam(places: np.ndarray, fault: _Faults) -> np.ndarray:
    """The beam's brightness at places that run from 0 to 1 along a row."""
    lit = (places >= 0.4 * fault.border) & (places <= 1 - 0.6 * fault.border)
    faded = fault.faded_borders * np.interp(np.minimum(places, 1 - places), (0.025, 0.08), (1, 0))
    return (1 if fault.no_flats else 1 - 0.3 * (places - 0.4) ** 2) * lit * (1 - faded)


def _with_afterglow(light: np.ndarray, share: float, beam: np.ndarray) -> np.ndarray:
    """The frames with that share of their light delayed. The open beam shone before the first."""
    if not share:
        return light
    late, glow = np.empty_like(light), beam
    for k, frame in enumerate(light):
        late[k], glow = glow, _AFTERGLOW_DECAY * glow + (1 - _AFTERGLOW_DECAY) * frame
    return (1 - share) * light + share * late


def _break_pixels(
    frames: list[np.ndarray], fault: _Faults, level: float, random: np.random.Generator
) -> None:
    """Overwrite the same pixels in views, flats and darks. `level` is what the open beam reads."""
    rows, columns = frames[0].shape[1:]
    gap = int(0.62 * columns)
    readings = [
        (np.s_[:, :, gap : gap + int(fault.module_gap)], np.iinfo(frames[0].dtype).max),
        (np.s_[:, rows // 2 : rows // 2 + int(fault.dead_rows)], 0),
    ]
    for _ in range(int(fault.stuck_pixels)):
        top, left = (int(random.uniform(0.2, 0.8) * n) for n in (rows, columns))
        patch = np.s_[:, top : top + random.integers(1, 3), left : left + random.integers(1, 4)]
        readings.append((patch, int(random.uniform(0.1, 0.9) * level)))
    for stack in frames:
        for where, reading in readings:
            stack[where] = reading


def _stored(frames: list[np.ndarray], scanner: Scanner, scale: float, fault: _Faults) -> RawScan:
    """The scan, less what never reaches its files."""
    if lost := int(fault.lost_frames):
        views = len(scanner.angles)
        frames[0] = np.delete(frames[0], int(0.4 * views) + np.arange(lost), axis=0)
        supposed = scanner.angles[0] + np.ptp(scanner.angles) * views / (views - 1) * np.linspace(
            0, 1, views - lost, endpoint=False
        )
        scanner = dataclasses.replace(scanner, angles=supposed)
    if gap := int(fault.unstored_gap):
        frames = [np.delete(stack, int(0.62 * scanner.columns) + np.arange(gap), axis=2) for stack in frames]
        scanner = dataclasses.replace(scanner, columns=scanner.columns - gap)
    flats, darks, after, *_ = [*([] if fault.no_flats else frames[1:]), None, None, None]
    return RawScan(scanner, scale, frames[0], flats, None if fault.no_darks else darks, after)
