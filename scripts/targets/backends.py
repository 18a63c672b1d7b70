"""ASTRA's projectors beside our own: `astra-cpu`, and a stand-in that projects as the GPU's kernels do."""

import contextlib
from collections.abc import Iterator
from typing import Any

import stand_in
from common import PENALTIES, SCANS, half_turn, in_parallel, table
from measured_scans import MEASURED, corrections
from orbit_scans import CONE, OrbitScan
from scipy.ndimage import gaussian_filter1d

import dgm_tomo as dt
import phantoms

from . import Line, count, target

SIZE = 192
# Object, photons, the detector's blur, views, their arc, and the source's distance in widths.
SLICES = {
    "foam, 10³ photons": ("foam", 1e3, 0, 240, 180, None),
    "foam, 10⁶": ("foam", 1e6, 0, 240, 180, None),
    "Shepp-Logan's thin shell, 10⁵": ("shepp_logan", 1e5, 0, 240, 180, None),
    "Shepp-Logan, 10⁶, blurred": ("shepp_logan", 1e6, 0.8, 240, 180, None),
    "foam, 10⁴, blurred": ("foam", 1e4, 0.8, 240, 180, None),
    "foam, 10⁵, fan": ("foam", 1e5, 0, 240, 360, CONE),
    "grains, 10⁵, 40 views": ("grains", 1e5, 0, 40, 180, None),
    "grains, 10⁴, 120°": ("grains", 1e4, 0, 100, 120, None),
}
_SMALL = (32, 90, 64)
VOLUMES = {
    "foam, 10⁵, cone": OrbitScan("foam_3d", {}, CONE, photons=1e5, shape=_SMALL),
    "tube's thin walls, 10³, cone": OrbitScan("tube", {}, CONE, photons=1e3, shape=_SMALL),
    "foam, 10⁵, wide cone": OrbitScan("foam_3d", {}, 1.25, photons=1e5, shape=_SMALL),
    "rod, 10⁴, helix": OrbitScan("rod", {"pitch": 32}, CONE, 2, shape=_SMALL),
    "rod, 10⁴, lean of 10°": OrbitScan("rod", {"lean": 0.17}, shape=_SMALL),
}
HARD = "40 views", "120°", "wide cone", "helix", "lean"


def machine(backend: str) -> Any:
    return stand_in.gpu() if backend == "astra-cuda" else contextlib.nullcontext()


def score_and_steps(name: str, penalty: str, backend: str) -> tuple[float, int]:
    options: dict[str, Any] = {"penalty": penalty, "backend": backend, "workers": 1}
    if scan := VOLUMES.get(name):
        with machine(backend):
            result = dt.reconstruct(scan.data(), scan.beam(), **options)
        return scan.psnr(result.volume, 20), result.slices[0].iterations
    kind, photons, blur, views, arc, source = SLICES[name]
    thing, angles = getattr(phantoms, kind)(SIZE), half_turn(views, arc)
    exact = thing.integrals(
        phantoms.fan_rays(angles, SIZE, source * SIZE) if source else phantoms.parallel_rays(angles, SIZE)
    )
    scale, beam = 2 / exact.max(), dt.FanBeam(angles, source * SIZE, 0) if source else angles
    data = phantoms.photon_noise(scale * (gaussian_filter1d(exact, blur) if blur else exact), photons)
    with machine(backend):
        result = dt.reconstruct(data, beam, center=(SIZE - 1) / 2, blur=blur, **options)
    return phantoms.psnr(result.volume, scale * thing.image(SIZE)), result.slices[0].iterations


def compared(name: str, penalty: str) -> dict[str, tuple[float, int]]:
    is_parallel = name in SLICES and not SLICES[name][-1]
    backends = ["cone-cpu" if name in VOLUMES else "fourier", "astra-cuda", *["astra-cpu"] * is_parallel]
    return {backend: score_and_steps(name, penalty, backend) for backend in backends}


@target
def simulated_scans() -> Iterator[Line]:
    cases = [(name, penalty) for name in SLICES | VOLUMES for penalty in PENALTIES]
    names = [f"{name}, {PENALTIES[penalty]}" for name, penalty in cases]
    found = dict(zip(names, in_parallel(compared, *zip(*cases, strict=True)), strict=True))
    cells = (
        [name, *(f"{score:.1f} ({steps})" for score, steps in own.values()), ""][:4]
        for name, own in found.items()
    )
    shown = table("Scan | Our own, dB (steps) | The GPU's stand-in | `astra-cpu`", cells)
    for backend, label in ("astra-cuda", "The GPU's stand-in"), ("astra-cpu", "`astra-cpu`"):
        pairs = {
            name: (next(iter(own.values())), own[backend]) for name, own in found.items() if backend in own
        }
        for is_hard, kind, bound in (False, "ordinary", 0.5), (True, "hard", 1):
            losses = {
                name: ours[0] - theirs[0]
                for name, (ours, theirs) in pairs.items()
                if any(word in name for word in HARD) == is_hard
            }
            worst = max(losses, key=losses.__getitem__)
            yield Line(
                f"{label}, {kind} scans: loss, worst", losses[worst], "dB", at_most=bound, detail=worst
            )
        ratio, worst = max((theirs[1] / ours[1], name) for name, (ours, theirs) in pairs.items())
        own_table = shown * (backend == "astra-cpu")
        yield Line(
            f"{label}: steps over our own, most", ratio, "×", at_most=1.25, detail=worst, table=own_table
        )


def findings(name: str, backend: str) -> dict[str, float]:
    with machine(backend):
        return corrections(name, backend=backend, workers=1)


@target
def measured_scans() -> Iterator[Line]:
    if SCANS is None:
        return
    ours, theirs = (in_parallel(findings, MEASURED, [own] * len(MEASURED)) for own in ("auto", "astra-cuda"))
    pairs = dict(zip(MEASURED, zip(ours, theirs, strict=True), strict=True))
    yield count(
        "Measured scans with other corrections on the stand-in",
        {name: a.keys() ^ b.keys() for name, (a, b) in pairs.items()},
        at_most=0,
    )
    widest = max(abs(a.get("blur", 0) - b.get("blur", 0)) for a, b in pairs.values())
    yield Line("Measured scans: difference in the blur's width, most", widest, "px", at_most=0.15)
