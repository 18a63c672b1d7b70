"""The compiled transforms and counts give what NumPy's do, and recycled memory is never shared."""

import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st

from dgm_tomo.kernels import recycling
from dgm_tomo.kernels.counting import kth_size
from dgm_tomo.kernels.fft import GROUP, Transform, good_length, in_strips
from dgm_tomo.model.detector import Blur
from dgm_tomo.model.row_mixing import RowMixing
from dgm_tomo.prepare import spectrum

LENGTHS = st.integers(1, 2100).map(good_length)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def complex_noise(*shape):
    return noise(*shape, 2, seed=1).view(np.complex64)[..., 0]


def waves_of(length, count, origin, lowest, frequencies):
    turns = np.outer(np.arange(count) - origin, np.arange(frequencies) + lowest) / length
    return np.exp(-2j * np.pi * turns)


@given(LENGTHS, st.floats(0, 1), st.integers(1, 40), st.integers(0, 9), st.integers(-3, 0))
def test_rows_are_transformed_and_transposed(length, filled, lines, origin, lowest):
    count, width = max(round(filled * length), 1), 8 * (length // 16 + 1)
    rows, shading = noise(lines, count), np.linspace(1, 2, count)
    transform, spectra = Transform(length, count, origin, lowest, shading), complex_noise(GROUP + 40, width)
    waves = shading[:, None] * waves_of(length, count, origin, lowest, width)
    transform.to_rows(in_strips(spectra), back := np.empty_like(rows))
    np.testing.assert_allclose(back, (spectra[:lines] @ waves.conj().T).real, atol=2e-4)
    transform.of_rows(rows, in_strips(spectra))
    np.testing.assert_allclose(spectra[:lines], rows @ waves, atol=2e-4)


@given(st.integers(1, 700).map(good_length), st.floats(0, 1), st.integers(0, 9))
def test_columns_are_transformed_and_transposed_in_place(length, filled, origin):
    count, grid = max(round(filled * length), 1), complex_noise(length + 4, 16)
    transform, waves = Transform(length, count, origin), waves_of(length, count, origin, 0, len(grid))
    expected = waves.T @ grid[:count]
    transform.of_columns(in_strips(grid), in_strips(grid))
    np.testing.assert_allclose(grid, expected, atol=2e-4)
    transform.to_columns(in_strips(grid), in_strips(grid))
    np.testing.assert_allclose(
        grid[:count] / length, waves[:, :length].conj() @ expected[:length] / length, atol=1e-5
    )


@given(st.one_of(LENGTHS, st.integers(1, 50)), st.integers(1, 40))
def test_cosines_of_any_length(columns, lines):
    views = noise(2, lines, columns)
    spectra = spectrum.cosines(own := views.copy(), out=own)
    np.testing.assert_allclose(spectra, scipy.fft.dct(views, norm="ortho"), atol=1e-5)
    np.testing.assert_allclose(spectrum.from_cosines(spectra), views, atol=1e-5)


@pytest.mark.parametrize("rows", [1, 2, 3, 11])
@pytest.mark.parametrize(("width", "blurs_first"), [(0, True), (0.7, True), (1.5, False)])
def test_rows_are_mixed_as_the_matrices_say(rows, width, blurs_first):
    spectra, gains = complex_noise(2, rows, 6, 8), noise(2, 5, 8)
    cosines = np.sort(np.random.default_rng(0).integers(0, 30, gains.shape, np.uint32))
    stiffness = np.outer(np.arange(1, rows), np.linspace(3, 1, 30))  # linear, so interpolation is exact
    RowMixing(width, stiffness, blurs_first)(mixed := spectra.copy(), gains, cosines)

    blur, one, slopes = Blur(width), np.eye(rows), np.diff(np.eye(rows), axis=0)
    B = np.array([blur.blurred(own[:, None, None])[:, 0, 0] for own in one]) if width else one
    for strip, point, lane in np.ndindex(gains.shape):
        k = cosines[strip, point, lane]
        Q = blur.sharpening(30)[k] * one + width**2 / 2 * slopes.T @ slopes
        matrix = (
            B
            @ Q
            @ np.linalg.solve(one + slopes.T * stiffness[:, k] @ slopes, Q @ (B if blurs_first else one))
        )
        expected = gains[strip, point, lane] * matrix @ spectra[strip, :, point, lane]
        np.testing.assert_allclose(mixed[strip, :, point, lane], expected, rtol=1e-4, atol=1e-4)


@given(st.lists(st.floats(width=32, allow_nan=False), min_size=1, max_size=30), st.floats(0, 0.999))
def test_the_kth_size(values, share):
    k = int(share * len(values))
    assert kth_size(np.array(values), k) == sorted(map(abs, values))[k]


def test_memory_is_used_again_once_the_last_view_of_it_is_gone(monkeypatch):
    monkeypatch.setattr(recycling, "_LEAST_BYTES", 0)
    with recycling.recycling():
        view = recycling.empty_array((400, 400))[3:5].reshape(-1).view(np.uint8)
        place, other = view.ctypes.data, recycling.empty_array((400, 400))
        assert not np.shares_memory(view, other) and not recycling._idle
        del view
        assert len(recycling._idle) == 1
        again = recycling.empty_array((390, 400))
        assert abs(again.ctypes.data - place) < 10_000
        assert not recycling._idle and not np.shares_memory(again, other)
        del again
    del other
    assert not recycling._idle
