import numpy as np
import pytest

from aosim.backends.cpu.lane_fft import finish_transform, plan


@pytest.mark.parametrize("length", [2, 4, 8, 64, 512])
def test_it_equals_numpys(length):
    pairs = np.random.default_rng(length).normal(size=(length, 2, 8)).astype(np.float32)
    radices, twiddles, places = plan(length)
    buffer = np.empty_like(pairs)
    buffer[places] = pairs
    finish_transform(buffer, radices, twiddles, 1)
    expected = np.fft.ifft(pairs[:, 0] + 1j * pairs[:, 1].astype(float), axis=0, norm="forward")
    np.testing.assert_allclose(buffer[:, 0] + 1j * buffer[:, 1], expected, 0, 2e-6 * length**0.5)
