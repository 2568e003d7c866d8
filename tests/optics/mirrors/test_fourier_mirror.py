import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aosim.cpu.device import CPU
from aosim.optics.aperture import circular_mask, quadrant_pixels
from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.fourier import FourierGrid, mode_table
from aosim.optics.mirrors.fourier_basis import factorise
from aosim.optics.mirrors.fourier_mirror import FourierMirror
from tests.support import reference


def modes_as_pixels(pixels, order, obscuration):
    pupil = FoldedPupil(CPU, circular_mask(pixels, obscuration))
    grid = FourierGrid(pupil, order)
    mirror = FourierMirror(grid, factorise(grid))
    return pupil.unfold(mirror.shape(np.eye(mirror.modes, dtype=np.float32)))[:, pupil.mask].T


def test_modes_run_in_square_rings():
    first_ring = [(m, n, p) for m, n in ((1, 0), (1, 1), (0, 1), (-1, 1)) for p in (-1, 1)]
    assert list(map(tuple, mode_table(24)[:8])) == first_ring
    assert len(np.unique(mode_table(24), axis=0)) == 2400


@pytest.mark.parametrize("size", [(24, 4, 0), (33, 7, 0), (48, 8, 0.3), (41, 3, 0.5), (8, 1, 0)])
def test_modes_equal_one_plain_qr(size):
    np.testing.assert_allclose(
        modes_as_pixels(*size), reference.orthonormal_modes(*size), atol=1e-5
    )


@pytest.mark.long
def test_the_papers_2400_modes_equal_one_plain_qr():
    modes, expected = modes_as_pixels(128, 24, 0), reference.orthonormal_modes(128, 24)
    np.testing.assert_allclose(modes.T @ modes / len(modes), np.eye(2400), atol=1e-5)
    # Phases of 100 rad are rounded to 1e-14, and each ring multiplies the condition number by
    # about the same factor, up to 1e13.
    rings = np.abs(mode_table(24)[:, :2]).max(axis=1)
    assert (np.sqrt(((modes - expected) ** 2).mean(0)) < 1e-6 + 1e-14 * 1e13 ** (rings / 24)).all()


@given(st.integers(8, 200), st.floats(0, 0.9))
def test_pixel_count_needs_no_mask(pixels, obscuration):
    corner = circular_mask(pixels, obscuration)[: pixels // 2, : pixels // 2]
    assert quadrant_pixels(pixels, obscuration) == corner.sum()
