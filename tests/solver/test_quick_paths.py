"""The compiled and vectorised forms of plain operations give what the plain ones do."""

import threading

import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from dgm_tomo.correct.rings.bands import middle_mean
from dgm_tomo.model.detector import Blur
from dgm_tomo.prepare.air import median_of
from dgm_tomo.prepare.gaps import fill_gaps
from dgm_tomo.solver.arrays import extrapolated, stepped
from dgm_tomo.threads import blas_on_one_thread


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


@pytest.mark.parametrize("overwrite", [False, True])
def test_sums_of_large_images_are_exactly_those_of_small_ones(overwrite):
    a, b = noise(2, 3, 501, 503)
    for summed in (
        lambda a, b: extrapolated(a, b, 0.3, overwrite),
        lambda a, b: stepped(b, -0.7, a, overwrite),
    ):
        own = a.copy()
        np.testing.assert_array_equal(summed(own, b), list(map(summed, a.copy(), b)))
        assert np.array_equal(own, a) != overwrite


@pytest.mark.parametrize("shape", [(7, 30), (1, 4, 9), (2, 3, 2), (9, 5, 40)])
@pytest.mark.parametrize("width", [0.3, 1.5])
def test_the_blur_and_its_sharpening_are_the_same_in_either_precision(shape, width):
    views, blur = noise(*shape), Blur(width)
    for filtered in blur.blurred, blur.sharpened:
        np.testing.assert_allclose(filtered(views), filtered(views.astype(float)), atol=1e-5)


@given(arrays(bool, st.tuples(st.integers(1, 4), st.integers(1, 7))))
def test_gaps_are_filled_linearly(missing):
    values, columns = noise(*missing.shape), np.arange(missing.shape[1])
    for filled, view, known in zip(
        fill_gaps(np.where(missing, np.nan, values)), values, ~missing, strict=True
    ):
        if known.any():
            np.testing.assert_allclose(filled, np.interp(columns, columns[known], view[known]), atol=1e-6)


@pytest.mark.parametrize("count", [1, 2, 7, 16])
def test_medians(count):
    values = noise(count, 3, 11)
    np.testing.assert_allclose(middle_mean(values, (count - 1) // 2), np.median(values, axis=0))
    assert median_of(values.ravel()) == pytest.approx(np.median(values))


def test_blas_gets_its_threads_back_when_the_last_of_two_runs_ends():
    def counts():
        return {own["num_threads"] for own in threadpoolctl.threadpool_info() if "numpy" in own["filepath"]}

    def run():
        with blas_on_one_thread():
            begun.set()
            may_end.wait()

    if not counts():
        pytest.skip("NumPy has no BLAS of its own")
    begun, may_end, first = threading.Event(), threading.Event(), threading.Thread(target=run)
    with threadpoolctl.threadpool_limits(2):
        first.start()
        begun.wait()
        with blas_on_one_thread():
            may_end.set()
            first.join()
            assert counts() == {1}
        assert counts() == {2}
