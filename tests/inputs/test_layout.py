"""The reading of a stack's axes that is the most consistent scan."""

import numpy as np
import pytest

import dgm_tomo as dt
import phantoms
from dgm_tomo.correct.sampled import SampledRows
from dgm_tomo.inputs.opening import open_input
from dgm_tomo.options import Options
from dgm_tomo.survey.axes import check_axes
from dgm_tomo.survey.sampling import Sampler
from dgm_tomo.survey.source import array_source
from tests.cases import ANGLES, N, scan_of, sinogram, write

SIDE = 48
NEEDLE = phantoms.Ellipsoids([phantoms.Ellipsoid(1, (0, 0, -20), (10, 10, 38))])
BALL = phantoms.Ellipsoids([phantoms.Ellipsoid(1, (0, 0, 0), (14, 14, 14))])


def projections(thing, arc=180, source=1e6, drift=0.0):
    from scipy.ndimage import shift

    scanner = phantoms.ConeScanner(SIDE, SIDE, SIDE, source, arc=np.radians(arc))
    views = scanner.integrals(thing).swapaxes(0, 1) / 25
    moved = [shift(view, (drift * k / SIDE, 0), order=1, mode="nearest") for k, view in enumerate(views)]
    return phantoms.photon_noise(np.array(moved), 1e4)


def reading_of(path, frames, arc=180, **options):
    opened = open_input(write(path / "a.tif", frames), Options.for_files({"angles": f"0:{arc}", **options}))
    return opened.guesses["axis" if "axis" in opened.guesses else "layout"].value


@pytest.mark.parametrize(("arc", "source", "drift"), [(180, 1e6, 3), (100, 1e6, 0), (360, 120, 0)])
def test_each_reading_is_told_from_raw_counts(tmp_path, arc, source, drift):
    random = np.random.default_rng(0)
    beam = (1 - 0.3 * np.linspace(-1, 0.6, SIDE) ** 2) * random.normal(1, 0.02, (SIDE, SIDE))
    shadows = np.exp(-projections(phantoms.asymmetric_3d(SIDE, SIDE), arc, source, drift))
    counts = np.uint16(2e4 * beam * random.normal(1, 0.03, (SIDE, 1, 1)) * shadows)
    assert reading_of(tmp_path, counts, arc) == "vertical"
    assert reading_of(tmp_path, counts.swapaxes(1, 2), arc) == "horizontal"
    assert reading_of(tmp_path, counts.swapaxes(0, 1), arc) == "sinograms"


def test_a_round_needle_shows_its_axis_by_its_tip(tmp_path):
    frames = projections(NEEDLE, drift=3)
    assert reading_of(tmp_path, frames) == "vertical"
    assert reading_of(tmp_path, frames.swapaxes(1, 2)) == "horizontal"


def test_a_drifting_ball_does_not_seem_to_turn_about_another_axis(tmp_path):
    assert reading_of(tmp_path, projections(BALL, drift=4), layout="projections") == "vertical"


def transposition_in(sinograms, angles, given=None):
    source, options = array_source(sinograms, dt.ParallelBeam(angles)), Options(angles=given)
    sampler = Sampler(source, options, "line-integrals", False, range(source.shape[0]), 1e9)
    sampled = SampledRows(source.geometry, source.shape, options, None, sorted(sampler.stored), sampler.rows)
    return "".join(notice.text for notice in check_axes(sampled))


def test_scikit_images_order_is_named():
    angles = np.arange(N) * np.pi / N
    square = scan_of(phantoms.shepp_logan(N), angles)
    assert "scikit-image" in transposition_in(square.T, angles)
    assert "scikit-image" in transposition_in(sinogram().T, angles, "0:180")
    assert not transposition_in(square, angles)
    with pytest.raises(dt.InputError, match="seem transposed"):
        dt.reconstruct(sinogram().T, ANGLES)


def test_a_transposed_file_is_not_asked_for_its_kind_of_values(tmp_path):
    with pytest.raises(dt.InputError, match="seem transposed"):
        dt.reconstruct_file(write(tmp_path / "a.tif", sinogram().T), tmp_path / "v.tif", "0:180")


def test_tomopys_order_is_named():
    frames, angles = projections(phantoms.asymmetric_3d(SIDE, SIDE))[..., 1:], np.arange(SIDE) * np.pi / SIDE
    assert "TomoPy" in transposition_in(frames, angles)
    assert not transposition_in(frames.swapaxes(0, 1), angles)
