"""The survey samples rows that show the object, wherever those are."""

import numpy as np
import pytest

import dgm_tomo as dt
import phantoms
from dgm_tomo.options import Options
from dgm_tomo.survey.sampling import Sampler
from dgm_tomo.survey.source import array_source
from dgm_tomo.survey.survey import survey_scan

COLUMNS, VIEWS, OFF_CENTER = 64, 60, 2.5


def scan_at(height, rows, thickness, source=1e6, is_round=False):
    """The line integrals of a flat object at that height above the middle row, and their angles."""
    parts = [phantoms.Ellipsoid(1, (0, 0, height), (20, 20, thickness / 2))]
    if not is_round:
        parts.append(phantoms.Ellipsoid(1, (9, 4, height), (7, 5, thickness / 2)))
    scanner = phantoms.ConeScanner(VIEWS, rows, COLUMNS, source, OFF_CENTER)
    return scanner.integrals(phantoms.Ellipsoids(parts), 1) / 40, scanner.angles


def counted(integrals):
    """Counts under a domed, flickering beam, on a detector with uneven gains."""
    random = np.random.default_rng(0)
    beam = 1 - 0.5 * np.linspace(-0.8, 1, COLUMNS) ** 2
    gains = random.normal(1, 0.02, (len(integrals), 1, COLUMNS)) * random.normal(1, 0.05, (VIEWS, 1))
    return random.poisson(1e4 * beam * gains * np.exp(-integrals)).astype(np.uint16)


@pytest.mark.parametrize("is_round", [False, True], ids=["turning", "round"])
@pytest.mark.parametrize("height", [-21, 0], ids=["between the first rows", "on one of them"])
def test_a_thin_object_gets_all_samples_although_the_empty_rows_have_a_profile(height, is_round):
    integrals, angles = scan_at(height, 200, 9, is_round=is_round)
    source = array_source(counted(integrals), dt.ParallelBeam(angles))
    rows = list(Sampler(source, Options(), None, False, range(200), 1e9).stored)
    assert len(rows) == 5
    assert integrals[rows].max(axis=(1, 2)).min() > 0.3


def test_a_cone_is_surveyed_in_the_object_and_as_near_the_source_as_can_be():
    integrals, angles = scan_at(16, 64, 20, source=200)
    source = array_source(counted(integrals), dt.ConeBeam(angles, 200, 0))
    rows = list(Sampler(source, Options(), None, False, range(64), 1e9).stored)
    assert min(rows) > 37 and max(rows) < 47
    survey = survey_scan(source, Options(correct="none"), values=None, pilots=False)
    assert survey.conversion.values == "intensities"


def test_the_centre_is_found_from_a_thin_object():
    integrals, angles = scan_at(-21, 200, 9)
    found = dt.prepare.find_center(phantoms.photon_noise(integrals, 1e4), angles)
    assert found == pytest.approx((COLUMNS - 1) / 2 + OFF_CENTER, abs=0.1)
