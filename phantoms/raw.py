"""Raw scans as a detector writes them, sound or with faults."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .ellipsoids import Ellipsoids
from .noise import hardened
from .scanner import Scanner

_DARK, _FRAMES, _FULL_SCALE = 90, 8, 20_000


@dataclass(frozen=True, eq=False)
class RawScan:
    """Frames are (frames, rows, columns). `scale` turns the object's values into attenuation."""

    scanner: Scanner
    scale: float
    projections: np.ndarray
    flats: np.ndarray
    darks: np.ndarray
    flats_after: np.ndarray | None

    def line_integrals(self) -> np.ndarray:
        dark = self.darks.mean(axis=0)
        ratios = np.maximum(self.projections - dark, 0.5) / np.maximum(self.flats.mean(axis=0) - dark, 0.5)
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
        scanner, fan = self.scanner, {}
        if np.isfinite(scanner.source):
            fan = {"geometry": "fan", "source_distance": scanner.source, "detector_distance": 0}
        return {**paths, **fan, "angles": scanner.angles, "layout": "projections"}


def raw_scan(
    thing: Ellipsoids,
    scanner: Scanner,
    photons: float = 1e4,
    peak: float = 2.0,
    seed: int = 0,
    **faults: float,
) -> RawScan:
    """`peak` is the longest path's line integral. Each fault has a strength:

    tilt, in degrees; jitter, jump, drift and rise, in pixels; rings, broad_rings and beam_drift, as shares
    of the beam; zingers, saturated and border, as shares of the pixels; lost views, shaded flats and
    lit darks, as counts; hardening, as the spread of the attenuation; flats' exposure, as a factor.
    """
    from scipy.ndimage import gaussian_filter1d

    noise, random = np.random.default_rng(seed), np.random.default_rng(seed + 1000)
    views, shape = len(scanner.angles), (scanner.rows, scanner.columns)
    time, places = np.linspace(0, 1, views), np.linspace(0, 1, scanner.columns)

    def strength(name: str, none: float = 0) -> float:
        return faults.pop(name, none)

    across = strength("jitter") * random.normal(size=views) + strength("jump") * (time > 0.4)
    across += strength("drift") * (time**2 + 0.2 * np.sin(9 * time))
    along = strength("rise") * time**1.3
    moves = {
        "tilt": np.radians(strength("tilt")),
        "across": across - across.mean(),
        "along": along - along.mean(),
    }
    integrals = dataclasses.replace(scanner, **moves).integrals(thing).swapaxes(0, 1)
    scale = peak / float(
        scanner.integrals(thing).max() if any(map(np.any, moves.values())) else integrals.max()
    )
    shadows = np.exp(-hardened(scale * integrals, strength("hardening", 1)))

    broad = gaussian_filter1d(random.normal(size=shape), scanner.columns / 50)
    gains = 1 + strength("rings") * random.normal(size=shape) + strength("broad_rings") * broad / broad.std()
    change = strength("beam_drift") * np.sin(17 * places + np.arange(scanner.rows)[:, None] / 5)
    border = strength("border")
    beam = (
        (1 - 0.3 * (places - 0.4) ** 2)
        * ((places >= 0.4 * border) & (places <= 1 - 0.6 * border))
        * np.ones(shape)
    )
    seen = beam * (1 + time[:, None, None] * change) * gains * shadows
    seen[views // 3 : views // 3 + int(strength("lost_views"))] = 0
    flats, darks = np.tile(strength("exposure", 1) * beam, (_FRAMES, 1, 1)), np.zeros((_FRAMES, *shape))
    flats[: int(strength("shaded_flats"))] *= shadows[0]
    darks[_FRAMES - int(strength("lit_darks")) :] = beam

    def counted(light: np.ndarray) -> np.ndarray:
        gain = min(_FULL_SCALE / photons, 20)
        counts = gain * noise.poisson(photons * light) + noise.normal(_DARK, min(gain / 4, 3), light.shape)
        return np.clip(counts.round(), 0, 65535).astype(np.uint16)

    projections, after = counted(seen), np.tile(beam * (1 + change), (_FRAMES, 1, 1))
    frames = counted(flats), counted(darks), counted(after) if change.any() else None
    struck = random.random(seen.shape) < strength("zingers")
    projections[struck] += (random.uniform(0.3, 2, struck.sum()) * min(_FULL_SCALE, 20 * photons)).astype(
        np.uint16
    )
    side = np.sqrt(strength("saturated"))
    projections[views // 2 : views // 2 + int(side * views), :, np.abs(places - 0.4) < side / 2] = 65535
    if faults:
        raise TypeError(f"unknown faults: {', '.join(faults)}")
    return RawScan(scanner, scale, projections, *frames)
