"""Short arcs, with what is known of the object: `one_material` and `thickness`."""

from collections.abc import Iterator

import numpy as np
from common import in_parallel, measured, solve_centred

import dgm_tomo as dt
import phantoms

from . import Line, target

SIZE = 400
ARCS = 40, 50, 60, 70, 80, 90
SEEDS = {"circle": range(100, 106), "hexagon": range(130, 136)}  # the easiest outline and the hardest


def plate_score(outline: str, arc: int, seed: int) -> float:
    """The Matthews correlation for a plate with holes, in fan beam with beam hardening and noise."""
    random, plate, source = np.random.default_rng(seed), phantoms.plate(SIZE, outline, seed), 4.0 * SIZE
    angles = np.radians(np.arange(0, arc + 0.1, 0.5) + random.uniform(0, 360))
    lengths = plate.integrals(phantoms.fan_rays(angles, SIZE, source))
    hardened = phantoms.hardened(lengths * random.uniform(2, 4.5) / SIZE, random.uniform(1.8, 3.5))
    data = measured(hardened, 10 ** random.uniform(4, 5.5), hardened.max(), seed)
    result = dt.reconstruct(data, dt.FanBeam(angles, source, 0), penalty="tv", one_material=True, workers=1)
    return phantoms.matthews(result.volume, plate.image(SIZE))


@target
def one_material() -> Iterator[Line]:
    plates = [(outline, *each) for outline in SEEDS for each in zip(ARCS, SEEDS[outline], strict=True)]
    by_outline = np.reshape(in_parallel(lambda plate: plate_score(*plate), plates), (len(SEEDS), len(ARCS)))
    for outline, scores in zip(SEEDS, by_outline, strict=True):
        name = f"One material, {outline}, 40° to 90°: mean correlation"
        detail = ", ".join(f"{score:.2f} at {arc}°" for score, arc in zip(scores, ARCS, strict=True))
        yield Line(name, float(np.mean(scores)), at_least=0.92, detail=detail, decimals=3)


@target
def thickness() -> Iterator[Line]:
    sheet, angles = phantoms.sheet(256, 50, seed=100), np.radians(np.arange(-60, 61, 2))
    data = measured(sheet.integrals(phantoms.parallel_rays(angles, 256)), 1e4)
    truth = sheet.image(256)
    plain, known = (phantoms.psnr(solve_centred(data, angles, thickness=t).volume, truth) for t in (None, 50))
    yield Line("A sheet over ±60°: gain from giving its thickness", known - plain, "dB")
