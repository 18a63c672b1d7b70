"""The centre finder beside Algotom's, on off-centre phantoms 512 columns wide."""

import numpy as np
from algotom.prep.calculation import find_center_360, find_center_vo
from common import half_turn, table, timed

import dgm_tomo as dt
import phantoms

COLUMNS = 512


def compare(name: str, angles: np.ndarray, width: float, offsets: tuple[float, ...]) -> list[object]:
    def algotoms(sinogram: np.ndarray) -> float:
        return find_center_360(sinogram, 30)[0] if np.ptp(angles) > 4 else find_center_vo(sinogram)

    errors, times = [], []
    for make in phantoms.asymmetric, phantoms.foam, phantoms.grains:
        for offset, photons in zip(offsets, (1e3, 1e5), strict=True):
            center = (COLUMNS - 1) / 2 + offset
            exact = make(width * COLUMNS).integrals(phantoms.parallel_rays(angles, COLUMNS, center), 2)
            sinogram = phantoms.photon_noise(exact, photons)
            seconds, found = zip(
                timed(dt.prepare.find_center, sinogram, angles), timed(algotoms, sinogram), strict=True
            )
            errors.append(np.abs(np.array(found) - center))
            times.append(seconds)
    return [name, *np.max(errors, axis=0), *np.median(times, axis=0)]


if __name__ == "__main__":
    uneven = np.sort(np.random.default_rng(0).uniform(0, np.pi, 360))
    cases = [
        ("180°", half_turn(360), 0.85, (5.3, -31.6)),
        ("180°, uneven", uneven, 0.85, (5.3, -31.6)),
        ("180°, truncated", half_turn(360), 1.8, (5.3, -31.6)),
        ("half acquisition", np.linspace(0, 2 * np.pi, 721), 1.6, (-204.3, 170.9)),
    ]
    table("scan | worst error, px | Algotom's | seconds | Algotom's", (compare(*case) for case in cases))
