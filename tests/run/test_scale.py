"""Line integrals of any size give the same image, in their own unit."""

import numpy as np
import pytest

import dgm_tomo as dt
import phantoms
from tests.cases import ANGLES, error, scan_of

SIZE, VIEWS = 48, ANGLES[::3]
DATA = 3 * scan_of(phantoms.asymmetric(SIZE), VIEWS, SIZE, center=25.2, photons=1e5)

pytestmark = pytest.mark.searches


class Below:
    """A penalty of the user's own."""

    def __init__(self, top):
        self.top = top

    def primal(self, xi):
        return np.clip(xi, 0, self.top)


OPTIONS = {
    "default": lambda unit: {},
    "tv": lambda unit: {"penalty": "tv"},
    "l1": lambda unit: {"penalty": "l1", "penalty_weight": 0.02 * unit},
    "entropy": lambda unit: {"penalty": "entropy", "iterations": 20},
    "bounds": lambda unit: {"lower": -0.01 * unit, "upper": 0.08 * unit, "iterations": 8},
    "noise": lambda unit: {"noise_level": 0.03 * unit},
    "object": lambda unit: {"penalty": dt.L1(0.02 * unit, dt.Box(0, 0.08 * unit)), "iterations": 8},
    "own": lambda unit: {"penalty": Below(0.08 * unit), "iterations": 8},
}


@pytest.mark.parametrize(("scale", "name"), [(1e10, "default"), *((1e-25, name) for name in OPTIONS)])
def test_the_image_and_its_residuals_are_scaled(scale, name):
    usual, scaled = (
        dt.reconstruct(DATA * np.float32(unit), VIEWS, **OPTIONS[name](unit)) for unit in (1, scale)
    )
    assert error(scaled.volume / scale, usual.volume) < 2e-3
    assert scaled.center == pytest.approx(usual.center, abs=0.02)
    assert scaled.slices[0].residuals / scale == pytest.approx(usual.slices[0].residuals, rel=0.01)


def test_a_cone_is_scaled():
    scanner = phantoms.ConeScanner(40, 12, 32, 100)
    data = phantoms.photon_noise(scanner.integrals(phantoms.asymmetric_3d(32, 12)) / 15, 1e4)
    beam = dt.ConeBeam(scanner.angles, 100, 0)
    usual, scaled = (dt.reconstruct(data * np.float32(unit), beam).volume for unit in (1, 1e-25))
    assert error(scaled / 1e-25, usual) < 2e-3
