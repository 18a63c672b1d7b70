"""A whole `reconstruct` of 32 slices, for each slice, in direct passes: the floor for any method."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import ducc0
import numpy as np
from common import Case, half_turn, in_turns, table

import dgm_tomo as dt
import phantoms

SLICES = 32


def direct_pass(sinogram: np.ndarray, angles: np.ndarray) -> Callable[[], object]:
    """Filtering and one Fourier back projection on the full grid, with the plan made beforehand."""
    views, size = sinogram.shape
    length = ducc0.fft.good_size(int(1.25 * size), True)
    f = np.fft.rfftfreq(length).astype(np.float32)
    points = 2 * np.pi * np.stack([np.outer(-np.sin(angles), f), np.outer(np.cos(angles), f)], axis=-1)
    coordinates = points.reshape(-1, 2).astype(np.float32)
    plan = ducc0.nufft.plan(nu2u=True, coord=coordinates, grid_shape=(size, size), epsilon=1e-3, nthreads=1)
    ramp = (f * np.exp(1j * np.pi * f * (size - 1))).astype(np.complex64)

    def run() -> np.ndarray:
        padded = np.zeros((views, length), np.float32)
        padded[:, :size] = sinogram
        return plan.nu2u(points=(ducc0.fft.r2c(padded, axes=(1,)) * ramp).ravel(), forward=False).real

    return run


def stack_of(case: Case, fan: bool = False) -> tuple[np.ndarray, Any]:
    if not fan:
        return np.stack([case.sinogram(seed) for seed in range(SLICES)]), case.angles
    angles, source = half_turn(case.views, 360), 3.0 * case.size
    exact = getattr(phantoms, case.name)(case.size).integrals(phantoms.fan_rays(angles, case.size, source), 2)
    stack = np.stack([phantoms.photon_noise(exact, case.photons, seed=seed) for seed in range(SLICES)])
    return stack, dt.FanBeam(angles, source, 0)


def passes(case: Case, penalty: str = "nonneg", fan: bool = False) -> list[object]:
    stack, geometry = stack_of(case, fan)
    floor = direct_pass(stack[0], case.angles)
    quick = case.size <= 1024 and penalty == "nonneg"
    before = in_turns(floor, rounds=9)[0]
    solve = partial(dt.reconstruct, stack, geometry, penalty=penalty, workers=1)
    seconds, uncoupled = in_turns(solve, partial(solve, couple_slices=False), rounds=1 + quick)
    unit = min(before, in_turns(floor, rounds=9)[0])
    name = f"{case.size}², {'fan, ' * fan}{case}"
    return [
        name,
        penalty,
        seconds / SLICES,
        *(f"{time / SLICES / unit:.1f}" for time in (seconds, uncoupled)),
    ]


def rows(size: int, views: int) -> Iterator[list[object]]:
    for name in ("shepp_logan", "foam", "grains") if size <= 1024 else ("shepp_logan",):
        yield from (passes(Case(name, size, views, photons)) for photons in (1e4, 1e6))
        yield passes(Case(name, size, views, 1e4), "tv")
    if size <= 1024:
        yield from (
            passes(Case("shepp_logan", size, views, 1e4), penalty, True) for penalty in ("nonneg", "tv")
        )


def two_cores(case: Case) -> str:
    stack, angles = stack_of(case)
    floors = [direct_pass(stack[0], angles) for _ in range(2)]

    def direct(threads: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda floor: [floor() for _ in range(40)], floors))

    ours = (partial(dt.reconstruct, stack, angles, workers=count) for count in (1, 2))
    one, two, direct_one, direct_two = in_turns(*ours, partial(direct, 1), partial(direct, 2), rounds=4)
    return f"{case}: two cores are {one / two:.2f} times one; in direct passes {direct_one / direct_two:.2f}"


if __name__ == "__main__":
    small = Case("shepp_logan", 256, 180, 1e3)
    for warming in "nonneg", "tv":  # loads the compiled code
        dt.reconstruct(small.sinogram(), small.angles, penalty=warming)
    shapes = [shape for shape in [(1024, 720), (2048, 1500)] if sys.argv[1:] in ([], [str(shape[0])])]
    table(
        "32 slices, one core | penalty | seconds a slice | direct passes | uncoupled",
        (r for s in shapes for r in rows(*s)),
    )
    print("\n" + two_cores(Case("shepp_logan", 1024, 720, 1e4)))
