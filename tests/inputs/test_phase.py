import functools

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

import dgm_tomo as dt
import phantoms
from dgm_tomo.inputs.opening import open_input
from dgm_tomo.options import Options
from tests.cases import error, write

SIZE, ROWS, VIEWS, FINER, MU = 64, 40, 72, 3, 4e-4
PHASE = {"delta_beta": 300, "energy": 20, "propagation_distance": 3e4, "pixel_size": 2, "length_unit": "um"}
THING = phantoms.asymmetric_3d(SIZE, ROWS)
GAIN = np.random.default_rng(1).uniform(0.8e5, 1e5, (ROWS, SIZE))

pytestmark = pytest.mark.searches


@functools.cache
def scan():
    """Counts, and the line integrals without propagation. Both are made on a finer detector."""
    thing, pixel = phantoms.asymmetric_3d(FINER * SIZE, FINER * ROWS), PHASE["pixel_size"] / FINER
    scanner = phantoms.ConeScanner(VIEWS, FINER * ROWS, FINER * SIZE, 1e7, arc=np.pi)
    sharp = scanner.integrals(thing, 2).swapaxes(0, 1) * MU * pixel
    far = [phantoms.propagated(view, 300, 1.23984e-3 / 20 / pixel, 3e4 / pixel) for view in sharp]
    far, sharp = (np.reshape(a, (VIEWS, ROWS, FINER, SIZE, FINER)).mean(axis=(2, 4)) for a in (far, sharp))
    return np.float32(np.random.default_rng(0).poisson(GAIN * far) + 100), sharp


def source(path, **options):
    return open_input(path, Options.for_files({"angles": "0:180", "layout": "projections", **options})).source


def test_retrieval_undoes_fresnel_propagation(tmp_path):
    path, truth = write(tmp_path / "a.tif", scan()[0]), MU * THING.image(SIZE, ROWS, samples=2)
    dt.reconstruct_file(path, tmp_path / "v.tif", "0:180", flats=GAIN + 100, darks=100, **PHASE)
    assert error(tifffile.imread(tmp_path / "v.tif"), truth) < 0.12
    assert error(-np.log((scan()[0] - 100) / GAIN), scan()[1]) > 0.4  # the fringes are no small thing


def test_any_rows_are_those_of_the_whole_filter_and_a_gap_does_not_spread(tmp_path):
    integrals = np.float32(-np.log((scan()[0] - 100) / GAIN))
    integrals[:, 19, 3] = np.nan
    read = source(
        write(tmp_path / "a.tif", integrals), values="line-integrals", **PHASE | {"delta_beta": 60}
    ).read
    whole = read(range(ROWS))
    np.testing.assert_allclose(read([2, 19, 37]), whole[[2, 19, 37]], atol=2e-5)
    assert np.isnan(whole).sum() == VIEWS


def test_a_cone_takes_its_own_distance_over_its_magnification(tmp_path):
    path, values = write(tmp_path / "a.tif", scan()[0][:8]), {"values": "intensities"}
    cone = {"geometry": "cone", "source_distance": 4e4, "detector_distance": 12e4, "pixel_size": 8}
    magnified = source(path, **PHASE | cone | {"propagation_distance": None}, **values)
    np.testing.assert_allclose(magnified.read([20]), source(path, **PHASE, **values).read([20]), rtol=1e-6)


def test_a_distance_in_the_wrong_unit_is_doubted(tmp_path):
    options = {
        "angles": "0:180",
        "layout": "projections",
        "values": "intensities",
        **PHASE,
        "propagation_distance": 30,
    }
    (notice,) = open_input(write(tmp_path / "a.tif", scan()[0][:8]), Options.for_files(options)).notices
    warning = str(notice)
    assert "does nothing" in warning


@pytest.mark.filterwarnings("ignore:.*explains the data poorly")  # at the blurred object's tips
def test_the_filters_own_smoothing_is_not_undone_as_a_blur_but_the_detectors_is(tmp_path):
    truth, errors, widths = MU * THING.image(SIZE, ROWS, samples=2), {}, {}
    for blur, correct in (0, "auto"), (1.2, "auto"), (1.2, "auto,-blur"):
        counts = GAIN * gaussian_filter((scan()[0] - 100) / GAIN, (0, blur, blur)) + 100
        options = {"flats": GAIN + 100, "darks": 100, "correct": correct, "overwrite": True, **PHASE}
        report = dt.reconstruct_file(
            write(tmp_path / "a.tif", counts), tmp_path / "v.tif", "0:180", **options
        )
        errors[blur, correct] = error(tifffile.imread(tmp_path / "v.tif"), truth)
        widths[blur, correct] = report["detector"]["blur"]
    assert widths[0, "auto"] == 0 and 0.8 < widths[1.2, "auto"] < 1.4
    assert errors[1.2, "auto"] < 0.85 * errors[1.2, "auto,-blur"]
