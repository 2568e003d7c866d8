import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from aosim.backends.cpu.device import CPU
from aosim.backends.cpu.random import philox
from aosim.support.seeds import stream_keys


def normal_table(key, *window):
    return CPU.normal_table(np.array([key], np.uint32), *window)[0]


@numba.njit
def words(c, k):
    return philox(c[0], c[1], c[2], c[3], k[0], k[1])


@pytest.mark.parametrize(
    ("word", "expected"),
    [  # the known answers that the generator's authors publish with Random123
        (0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        (0xFFFFFFFF, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    ],
)
def test_philox_gives_the_published_words(word, expected):
    assert words(np.full(4, word, np.uint32), np.full(2, word, np.uint32)) == expected


def test_deviates_equal_plain_box_muller():
    key = (12, 34)
    expected = np.empty((50, 4, 32))
    for row, counter in np.ndindex(50, 32):
        bits = words(np.array([counter, row, 0, 0], np.uint32), np.array(key, np.uint32))
        for pair in (0, 2):
            radius = np.sqrt(-2 * np.log((bits[pair] // 2 + 0.5) / 2**31))
            point = radius * np.exp(2j * np.pi * bits[pair + 1] / 2**32)
            expected[row, pair : pair + 2, counter] = point.real, point.imag
    # Small radii lose digits: float32 rounds u near 1 to 6e-8.
    np.testing.assert_allclose(
        normal_table(key, 0, 0, 50, 128), expected.reshape(50, -1), atol=1e-5
    )


def test_deviates_are_normal_white_and_independent_between_streams():
    one, other = (normal_table(key, -300, -300, 600, 600) for key in stream_keys(1, [(0,), (1,)]))
    assert stats.kstest(one.ravel(), "norm").pvalue > 1e-4
    for field in (one, other):
        correlation = np.fft.ifft2(np.fft.fft2(one) * np.fft.fft2(field).conj()).real / one.size
        correlation[0, 0] -= field is one
        assert np.abs(correlation).max() < 6 / 600  # the largest of 360,000 normal values


@given(st.integers(-200, 150), st.integers(-200, 150), st.integers(1, 50), st.integers(1, 50))
def test_any_window_shows_the_same_table(top, left, rows, columns):
    whole = normal_table((5, 6), -200, -200, 400, 400)
    window = normal_table((5, 6), top, left, rows, columns)
    np.testing.assert_array_equal(window, whole[top + 200 :, left + 200 :][:rows, :columns])
