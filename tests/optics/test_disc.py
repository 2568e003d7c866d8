import numpy as np
import pytest
from scipy import signal

from aosim.backends.cpu.device import CPU
from aosim.optics.disc import Disc, disc_kernel


@pytest.mark.parametrize(("pixels", "radius"), [(33, 0.53), (64, 3), (24, 5)])
def test_the_matrix_of_low_rank_is_the_convolution(pixels, radius):
    fields = np.random.default_rng(1).normal(size=(2, pixels, 2 * pixels)).view(complex)
    expected = signal.fftconvolve(fields, disc_kernel(pixels, radius)[None], "same", (1, 2))
    found = Disc(CPU, pixels, radius)(fields)
    np.testing.assert_allclose(found, expected, 0, 1e-5 * abs(expected).max())
