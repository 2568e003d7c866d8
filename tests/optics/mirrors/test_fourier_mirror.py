import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aosim.backends.cpu.device import CPU
from aosim.optics.aperture import circular_mask, quadrant_pixels
from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.fourier import FourierGrid, mode_table
from aosim.optics.mirrors import fourier_basis
from aosim.optics.mirrors.fourier_basis import factorise
from aosim.optics.mirrors.fourier_mirror import FourierMirror
from aosim.optics.whole_pupil import WholePupil
from tests.support import discs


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
    np.testing.assert_allclose(modes_as_pixels(*size), discs.orthonormal_modes(*size), atol=1e-5)


@pytest.mark.parametrize("size", [(8, 2, 0), (9, 2, 0.3), (12, 2, 0.7), (16, 3, 0.75)])
def test_a_pupil_with_barely_enough_pixels_has_orthonormal_modes(size):
    modes = modes_as_pixels(*size)
    np.testing.assert_allclose(modes.T @ modes / len(modes), np.eye(modes.shape[1]), atol=1e-5)


def products_and_their_bytes(pupil, order):
    """Both ways between commands and Fourier vectors, each checked against the way by pixels."""
    grid = FourierGrid(pupil, order)
    mirror = FourierMirror(grid, factorise(grid))
    commands = np.random.default_rng(0).normal(size=(5, mirror.modes)).astype(np.float32)
    vectors = CPU.empty(5, grid.size)
    parts = CPU.empty(5, *pupil.folded_shape)
    grid.analyse(mirror.shape(commands), vectors)
    np.testing.assert_allclose(mirror.fourier(commands), vectors, atol=2e-5)
    grid.low_pass(vectors, parts)
    seen = mirror.filtered_coefficients(vectors)
    np.testing.assert_allclose(seen, mirror.coefficients(parts), atol=2e-5)
    return seen, mirror.packed[0][2].nbytes


@pytest.mark.parametrize(("pixels", "order"), [(64, 16), (63, 15)])
def test_symmetry_shrinks_the_matrices_and_changes_no_product(monkeypatch, pixels, order):
    mask = circular_mask(pixels, 0)
    seen, size = products_and_their_bytes(FoldedPupil(CPU, mask), order)
    monkeypatch.setattr(fourier_basis, "_WORST_CONDITION", 0)  # as the first release stored them
    plain, plain_size = products_and_their_bytes(FoldedPupil(CPU, mask), order)
    np.testing.assert_allclose(seen, plain, atol=1e-4)
    assert size < 0.7 * plain_size


@pytest.mark.parametrize("closed", [np.s_[:0], np.s_[10:14, :9]])
def test_products_are_right_on_a_pupil_that_is_not_folded(closed):
    mask = circular_mask(32, 0.2).astype(float)
    mask[closed] = 0
    products_and_their_bytes(WholePupil(CPU, mask), 5)


@pytest.mark.long
def test_the_papers_2400_modes_equal_one_plain_qr():
    modes = modes_as_pixels(128, 24, 0)
    expected = discs.orthonormal_modes(128, 24)
    np.testing.assert_allclose(modes.T @ modes / len(modes), np.eye(2400), atol=1e-5)
    # Phases of 100 rad are rounded to 1e-14, and each ring multiplies the condition number by
    # about the same factor, up to 1e13.
    rings = np.abs(mode_table(24)[:, :2]).max(axis=1)
    assert (np.sqrt(((modes - expected) ** 2).mean(0)) < 1e-6 + 1e-14 * 1e13 ** (rings / 24)).all()


@given(st.integers(8, 200), st.floats(0, 0.9))
def test_pixel_count_needs_no_mask(pixels, obscuration):
    corner = circular_mask(pixels, obscuration)[: pixels // 2, : pixels // 2]
    assert quadrant_pixels(pixels, obscuration) == corner.sum()
