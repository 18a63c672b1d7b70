"""An axis near the detector's edge, on half a turn."""

import pytest

import dgm_tomo as dt
import phantoms
from dgm_tomo.model.scan import Scan, check_offset_detector
from dgm_tomo.options import Options
from tests.cases import ANGLES, FULL_TURN, N, scan_of, sinogram


@pytest.mark.parametrize("thing", [phantoms.asymmetric, phantoms.shepp_logan])
def test_it_is_found(thing):
    assert dt.prepare.find_center(scan_of(thing(N))[:, 48:], ANGLES) == pytest.approx(15.5, abs=0.3)


@pytest.mark.parametrize(
    ("angles", "columns", "is_named"),
    [(ANGLES, slice(48, N), True), (FULL_TURN, slice(48, N), False), (ANGLES, slice(36, 98), False)],
    ids=["half a turn", "a full turn", "truncated on both sides"],
)
def test_it_is_said_to_need_a_full_turn(angles, columns, is_named):
    views = sinogram()[:, columns]
    options = Options(center=(N - 1) / 2 - columns.start, size=views.shape[1])
    scan = Scan(dt.ParallelBeam(angles), views.shape, options)
    notices = check_offset_detector(scan.coverage, [scan.extent_of(views)])
    assert [notice.code for notice in notices] == ["needs-full-turn"] * is_named
