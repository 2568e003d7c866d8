import hcipy
import numpy as np
import pytest

from aosim.backends.cpu.device import CPU
from aosim.optics.fourier import FourierGrid
from aosim.optics.masks import annulus
from aosim.optics.mirrors import fourier_basis, karhunen_loeve
from aosim.optics.mirrors.actuators import ActuatorMirror, influence_profiles, lit_actuators
from aosim.optics.mirrors.fourier_mirror import FourierMirror
from aosim.optics.whole_pupil import WholePupil
from tests.support.wavefronts import bumpy_phase, lopsided_mask

PIXELS = 30
MASK = lopsided_mask(PIXELS)
WEIGHT = (MASK / MASK.sum()).ravel()
Y, X = (np.indices(MASK.shape).reshape(2, -1) - (PIXELS - 1) / 2) / PIXELS


def shapes_of(mirror):
    return (
        mirror.shape(np.eye(mirror.modes, dtype=np.float32)).reshape(mirror.modes, -1).astype(float)
    )


@pytest.fixture(scope="module")
def mirror():
    modes = lit_actuators(MASK, 9, 0.15).sum() - 1
    return ActuatorMirror(
        FourierGrid(WholePupil(CPU, MASK), 4), karhunen_loeve.factorise(MASK, 9, 0.15, modes), 0.15
    )


def test_influence_functions_are_hcipys():
    functions = hcipy.make_gaussian_influence_functions(
        hcipy.make_pupil_grid(PIXELS), 9, 1 / 8, 0.2, 9
    )
    profiles = influence_profiles(PIXELS, 9, 0.2)
    np.testing.assert_allclose(
        np.outer(profiles[:, 2], profiles[:, 5]).ravel(), functions[2 * 9 + 5], atol=1e-8
    )


def test_the_modes_are_tip_tilt_and_then_uncorrelated_in_kolmogorov_turbulence(mirror):
    modes = shapes_of(mirror)
    np.testing.assert_allclose(modes * WEIGHT @ modes.T, np.eye(len(modes)), atol=1e-5)
    assert abs(modes @ WEIGHT).max() < 1e-6
    tip = (X - X @ WEIGHT) * (WEIGHT > 0)
    np.testing.assert_allclose(modes[0], tip / np.sqrt(tip**2 @ WEIGHT), atol=1e-5)
    structure = 6.88 * np.hypot(X - X[:, None], Y - Y[:, None]) ** (5 / 3)
    covariance = (modes * WEIGHT @ (-structure / 2) @ (modes * WEIGHT).T)[2:, 2:]
    variances = np.diag(covariance)
    assert (
        abs(covariance / np.sqrt(np.outer(variances, variances)) - np.eye(len(variances))).max()
        < 3e-3
    )
    assert (np.diff(variances) < 1e-3 * variances[1:]).all()


def test_the_modes_variances_add_up_to_nolls_for_astigmatism():
    pixels = 64
    mask = annulus(pixels, 1, 0)
    y, x = (np.indices(mask.shape).reshape(2, -1) - 31.5) / pixels
    factors = karhunen_loeve.factorise(mask, 17, 0.4, lit_actuators(mask, 17, 0.4).sum() - 1)
    modes = shapes_of(ActuatorMirror(FourierGrid(WholePupil(CPU, mask), 8), factors, 0.4))[2:]
    weighted = modes * mask.ravel() / mask.sum()
    structure = 6.88 * np.hypot(x - x[:, None], y - y[:, None]) ** (5 / 3)
    variances = (weighted @ (-structure / 2) * weighted).sum(axis=1)
    shares = (weighted @ (8 * 6**0.5 * x * y)) ** 2
    # Noll's three digits, and twice the part of the shape that the mirror or the grid misses.
    error = 0.00005 / 0.0232 + 2 * abs(1 - shares.sum())
    assert error < 0.01
    assert shares @ variances == pytest.approx(0.0232, rel=error)


def test_the_modes_do_not_hang_on_rounding():
    disc = (np.hypot(X, Y) <= 0.5).reshape(MASK.shape).astype(float)
    nudged = disc * (1 + 1e-13 * np.random.default_rng(1).normal(size=disc.shape))
    one, other = (karhunen_loeve.factorise(x, 9, 0.15, 50)["drives"] for x in (disc, nudged))
    np.testing.assert_allclose(one, other, atol=1e-4 * abs(one).max())


@pytest.mark.parametrize("kind", ["actuators", "fourier"])
def test_projections_and_filters_equal_their_plain_forms(kind, mirror):
    grid = mirror.grid
    path = bumpy_phase(PIXELS, 1).ravel() + 3
    named = np.array(
        [np.cos(a := 2 * np.pi * (m * X + n * Y)) + p * np.sin(a) for m, n, p in grid.modes]
    )
    if kind == "fourier":
        mirror = FourierMirror(grid, fourier_basis.factorise(grid))
        q, r = np.linalg.qr(np.sqrt(WEIGHT)[:, None] * np.vstack([np.ones(len(X)), named]).T)
        np.testing.assert_allclose(
            shapes_of(mirror) * np.sqrt(WEIGHT), (q * np.sign(np.diag(r))).T[1:], atol=1e-5
        )
    parts = grid.pupil.fold(path.reshape(1, PIXELS, PIXELS).astype(np.float32))
    vectors = CPU.empty(1, grid.size)
    grid.analyse(parts, vectors)
    path = path - path @ WEIGHT
    modes = shapes_of(mirror)
    kept = abs(np.fft.fftfreq(PIXELS, 1 / PIXELS)) <= 4
    filtered = np.fft.ifft2(
        np.fft.fft2(path.reshape(MASK.shape) * MASK) * np.outer(kept, kept)
    ).real.ravel()
    np.testing.assert_allclose(grid.named_modes(vectors)[0], named * WEIGHT @ path, atol=1e-5)
    np.testing.assert_allclose(mirror.coefficients(parts)[0], modes * WEIGHT @ path, atol=1e-5)
    np.testing.assert_allclose(
        mirror.filtered_coefficients(vectors)[0], modes * WEIGHT @ filtered, atol=1e-5
    )


@pytest.mark.parametrize("count", [0, 7, 50])
def test_eigenvectors_shared_between_cores_are_numpys(monkeypatch, count):
    monkeypatch.setattr(karhunen_loeve, "_VECTORS_AT_ONCE", 8)
    matrix = np.cov(np.random.default_rng(0).normal(size=(50, 80)))
    out = np.empty((50, count))
    expected = np.linalg.eigh(matrix)[1][:, ::-1][:, :count]
    karhunen_loeve._map_eigenvectors(matrix, np.abs, out)
    np.testing.assert_allclose(out, abs(expected), atol=1e-10)


@pytest.mark.parametrize("reach", [0, 40, 300])
def test_the_banded_root_solves_as_the_whole_one_does(reach):
    random = np.random.default_rng(reach)
    root = np.triu(np.tril(random.normal(0, 0.03, (300, 300))), -reach) + np.eye(300)
    banded = karhunen_loeve._BandedRoot(root @ root.T)
    vectors = random.normal(size=(300, 5))
    np.testing.assert_allclose(root @ banded.solve(vectors.copy()), vectors, 0, 1e-12)
    np.testing.assert_allclose(root.T @ banded.solve_transposed(vectors.copy()), vectors, 0, 1e-12)
