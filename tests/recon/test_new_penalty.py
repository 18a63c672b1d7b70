"""A penalty describes itself: a new one is one file, and an object is treated as its name is."""

import importlib
import sys

import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from dgm_tomo import penalties
from tests.cases import ANGLES, SCALE, error, scan_of, write

SIZE, ROWS, VIEWS = 48, 8, ANGLES[::3]
THING = phantoms.asymmetric(SIZE)
STACK = np.stack([scan_of(THING, VIEWS, SIZE, photons=5e3, seed=row) for row in range(ROWS)])
TRUTH = np.stack([SCALE * THING.image(SIZE)] * ROWS)
BODY, CONE_SCANNER = phantoms.asymmetric_3d(32, 22), phantoms.ConeScanner(45, 24, 32, 150)
CONE = phantoms.photon_noise(CONE_SCANNER.integrals(BODY) / 16, 1e4)
BEAM = dt.ConeBeam(CONE_SCANNER.angles, 150, 0)

HUBER = '''
"""R(x) = ½‖x‖² plus Huber's function, on x ≥ 0: values below β are halved, and the rest lowered by β/2."""

from dataclasses import dataclass

from ..solver.arrays import namespace
from .description import Description, typical_value

SHAPES = []  # of the arrays that it was given


@dataclass(frozen=True)
class Huber:
    weight: float

    def primal(self, xi):
        SHAPES.append(xi.shape)
        xp = namespace(xi)
        return xp.clip(xi - xp.clip(xi, 0, self.weight) / 2, 0, None)


def build(given):
    return Huber(0.2 * typical_value(given.rough_image()) if given.weight is None else given.weight)


DESCRIPTION = Description(build, (Huber,), takes_weight=True)
'''


@pytest.fixture
def huber(tmp_path, monkeypatch):
    """As if the file lay in dgm_tomo/penalties."""
    (tmp_path / "huber.py").write_text(HUBER, encoding="utf-8")
    monkeypatch.setattr(penalties, "__path__", [*penalties.__path__, str(tmp_path)])
    yield importlib.import_module("dgm_tomo.penalties.huber")
    del sys.modules["dgm_tomo.penalties.huber"]


def in_slabs(folder, **options):
    path = write(folder / "cone.tif", CONE)
    report = dt.reconstruct_file(
        path, folder / "v.tif", BEAM, layout="sinograms", slab_size=12, overwrite=True, **options
    )
    return tifffile.imread(folder / "v.tif"), [record["slice"] for record in report["slices"]]


@pytest.mark.parametrize("by_name", [True, False])
def test_a_new_penalty_runs_coupled(huber, by_name):
    result = dt.reconstruct(STACK, VIEWS, penalty="huber" if by_name else huber.Huber(0.004))
    assert all(own.coupled for own in result.slices)
    assert (ROWS, SIZE, SIZE) in huber.SHAPES
    assert error(result.volume, TRUTH) < 0.13


@pytest.mark.parametrize("by_name", [True, False])
def test_a_new_penalty_runs_in_a_cones_slabs(huber, by_name, tmp_path):
    volume, first_slices = in_slabs(tmp_path, penalty="huber" if by_name else huber.Huber(0.01))
    assert first_slices == [0, 12]
    assert any(12 < shape[0] < 24 for shape in huber.SHAPES)
    assert error(volume, CONE_SCANNER.truth(BODY) / 16) < 0.15


@pytest.mark.parametrize(
    ("thing", "named"),
    [
        (dt.Nonnegative(), {}),
        (dt.Box(0, 0.08), {"upper": 0.08}),
        (dt.L1(0.005, dt.Nonnegative()), {"penalty": "l1", "penalty_weight": 0.005}),
    ],
)
def test_an_object_gives_the_volume_of_its_name(thing, named, tmp_path):
    by_object, by_name = dt.reconstruct(STACK, VIEWS, penalty=thing), dt.reconstruct(STACK, VIEWS, **named)
    assert by_object.slices[0].coupled
    np.testing.assert_array_equal(by_object.volume, by_name.volume)
    np.testing.assert_array_equal(in_slabs(tmp_path, penalty=thing)[0], in_slabs(tmp_path, **named)[0])


def test_a_tv_object_is_coupled_and_goes_in_slabs(tmp_path):
    result = dt.reconstruct(STACK, VIEWS, penalty=dt.TotalVariation(0.012, dt.Nonnegative()))
    assert result.slices[0].coupled
    assert error(result.volume, TRUTH) < 0.11
    volume, first_slices = in_slabs(tmp_path, penalty=dt.TotalVariation(0.04, dt.Nonnegative()))
    assert first_slices == [0, 12]
    assert error(volume, CONE_SCANNER.truth(BODY) / 16) < 0.13


@pytest.mark.parametrize("bounds", [None, dt.Box(0, 0.1, support=np.ones((32, 32)))], ids=["free", "masked"])
@pytest.mark.parametrize("kind", [dt.L1, dt.TotalVariation])
def test_an_object_may_hold_one_slices_mask_or_no_constraint(kind, bounds, tmp_path):
    volume, first_slices = in_slabs(tmp_path, penalty=kind(0.02, bounds))
    assert first_slices == [0, 12]
    assert error(volume, CONE_SCANNER.truth(BODY) / 16) < 0.2


class OfOneSlice:
    def primal(self, xi):
        assert xi.shape == (SIZE, SIZE)
        return np.maximum(xi, 0)


@pytest.mark.parametrize(
    "thing",
    [OfOneSlice(), dt.TotalVariation(0.01, OfOneSlice()), dt.TotalVariation(0.01, shape=(SIZE, SIZE))],
)
def test_a_penalty_that_may_be_tied_to_one_slice_still_gets_one(thing):
    assert not any(own.coupled for own in dt.reconstruct(STACK[:3], VIEWS, penalty=thing).slices)
