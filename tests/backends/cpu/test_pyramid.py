"""The pyramid's factors of low rank against every point's own transform, in float64."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aosim.backends.cpu.device import CPU
from aosim.optics.aperture import circular_mask
from aosim.optics.sensors.pyramid import Pyramid


def assert_equals_the_plain_form(pixels, subapertures, separation, modulation, points, rms):
    mask = circular_mask(pixels, 0.2)
    phases = rms * np.random.default_rng(pixels).normal(size=(2, pixels, pixels))
    fields = (mask * np.exp(1j * phases)).astype(np.complex64)
    optics = Pyramid(CPU, mask, subapertures, separation, modulation, points)
    expected = np.array([optics.plain(field) for field in fields])
    # Twice the 1e-6 of the field that the factors leave out, along each of two axes.
    np.testing.assert_allclose(optics.images(fields), expected, 0, 4e-6 * expected.max())


@given(
    pixels=st.integers(8, 41),
    subapertures=st.integers(2, 18),
    separation=st.floats(1, 2),
    reach=st.sampled_from([0, 1e-9, 0.03]) | st.floats(0.05, 0.5),
    quarter=st.integers(1, 4),
    rms=st.sampled_from([0, 0.3, 3]),
)
def test_any_pyramid_equals_its_plain_form(pixels, subapertures, separation, reach, quarter, rms):
    modulation = reach * subapertures
    assert_equals_the_plain_form(pixels, subapertures, separation, modulation, 4 * quarter, rms)


@pytest.mark.parametrize(("modulation", "points"), [(3, 20), (24, 8)])
def test_so_does_one_of_a_real_size(modulation, points):
    assert_equals_the_plain_form(128, 48, 1.08, modulation, points, 0.3)
