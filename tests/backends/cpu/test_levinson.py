import numpy as np
from scipy import linalg

from aosim.backends.cpu.levinson import solve_toeplitz


def test_it_equals_scipys_solver():
    random = np.random.default_rng(1)
    columns = np.ascontiguousarray(np.fft.ifft(random.random((5, 200)) ** 8 + 1e-4)[:, :33])
    wanted = random.normal(size=(5, 66)).view(complex)
    expected = [linalg.solve_toeplitz(*system) for system in zip(columns, wanted, strict=True)]
    np.testing.assert_allclose(solve_toeplitz(columns, wanted), expected, 1e-8)
