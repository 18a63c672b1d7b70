import numpy as np
import pytest

import dgm_tomo as dt
from dgm_tomo.flags import options_in
from dgm_tomo.plugins._napari_jobs import CancelledError, Job
from tests.cases import error, stack, truth, write


@pytest.fixture
def job(tmp_path):
    options = options_in("--angles 0:180 --no-couple-slices --correct none --workers 1")
    return Job(write(tmp_path / "a.tif", stack(10)), options, [].append, lambda done, total: None)


def test_a_scan_opens_as_projections_and_a_slice_can_be_tried(job):
    np.testing.assert_array_equal(job.views()[7], stack(10)[:, 7])
    assert error(job.one_slice(0)[0], truth()) < 0.1
    assert any(line.startswith("center") for line in job.say.__self__)


def test_a_cancelled_stack_goes_on_where_it_stopped(job, tmp_path):
    job.progress = lambda done, total: done and job.cancelled.set()
    with pytest.raises(CancelledError):
        job.whole_stack(tmp_path / "volume", overwrite=False)
    seen = []
    job.cancelled.clear()
    job.progress = lambda done, total: seen.append(done)
    volume, _ = job.whole_stack(tmp_path / "volume", overwrite=False)
    assert 0 < seen[0] < seen[-1] == 10
    assert error(volume[0], truth()) < 0.1


@pytest.mark.parametrize("line", ["--bin two", "--nonsense", "-o a.tif", "--flats 'a"])
def test_flags_that_cannot_be_read_give_a_clear_error(line):
    with pytest.raises(dt.InputError):
        options_in(line)
