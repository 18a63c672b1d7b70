"""One forward and one back projection on one core, beside ASTRA's CPU projectors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import half_turn, least_time, timed

import dgm_tomo as dt
import phantoms

from . import Line, target


def there_and_back(projector: Any, image: np.ndarray, rounds: int) -> float:
    """The seconds for one forward and one back projection."""
    return least_time(lambda: projector.adjoint(projector.forward(image)), rounds)


@target
def slice_projectors() -> Iterator[Line]:
    fan = dt.FanBeam(half_turn(720, 360), 1500, 1500, 2)
    for beam, geometry, size, bound in ("Parallel", half_turn(720), 1024, 100), ("Fan", fan, 512, 40):
        image = phantoms.shepp_logan(size).image(size, samples=2)
        ours, astra = (dt.projector(geometry, size, backend) for backend in ("fourier", "astra-cpu"))
        forward_seconds, expected = timed(astra.forward, image)
        ratio = (forward_seconds + timed(astra.adjoint, expected)[0]) / there_and_back(ours, image, 10)
        difference = float(np.linalg.norm(ours.forward(image) - expected) / np.linalg.norm(expected))
        name = f"{beam}-beam projector at {size}²"
        yield Line(f"{name}: speed over ASTRA's", ratio, "×", at_least=bound, decimals=0)
        yield Line(f"{name}: difference from ASTRA's", 100 * difference, "%", at_most=1)


@target
def cone_projector() -> Iterator[Line]:
    size, angles = 256, half_turn(360, 360)
    volume, beam = np.ones((size,) * 3, np.float32), dt.ConeBeam(angles, 750, 750, 2)
    there_and_back(dt.projector(beam, 16, "cone-cpu", rows=16), volume[:16, :16, :16].copy(), 1)  # compiles
    ours = there_and_back(dt.projector(beam, size, "cone-cpu", rows=size, workers=1), volume, 1)
    astra = there_and_back(dt.projector(dt.FanBeam(angles, 750, 750, 2), size, "astra-cpu"), volume[0], 5)
    name = f"Cone-beam projector at {size}³: speed a slice over ASTRA's fan beam"
    yield Line(name, size * astra / ours, "×", at_least=3, decimals=1)
