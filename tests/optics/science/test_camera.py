import hcipy
import numpy as np
import pytest
from scipy import special

from aosim.backends.cpu.device import CPU
from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.science.folded_camera import FoldedCamera
from aosim.optics.science.planets import planet_image
from aosim.support.arrays import padded
from tests.support.discs import disc

WAVELENGTH = 1.65e-6


def expose(mask, phase, reach, sampling=1, coronagraph=True):
    pupil = FoldedPupil(CPU, mask)
    camera = FoldedCamera(pupil, WAVELENGTH, np.arange(-reach, reach + 1) / sampling, coronagraph)
    parts = pupil.fold(padded(phase[None] * WAVELENGTH / (2 * np.pi)))
    images = camera.expose(parts, camera.allocate((1,), with_field=True))
    return images.intensity[0], images.field[0]


@pytest.mark.parametrize("pixels", [64, 65])
@pytest.mark.parametrize(("m", "n"), [(10, 3), (-4, 12), (0, 9)])
def test_a_ripple_makes_two_speckles_of_bessel_brightness(pixels, m, n):
    mask, x, y = disc(pixels)
    image, _ = expose(mask, 0.3 * np.sin(2 * np.pi * (m * x + n * y) + 0.7), 16)
    brightest = np.unravel_index(np.argsort(image, axis=None)[-2:], image.shape)
    assert set(zip(*brightest, strict=True)) == {(16 + n, 16 + m), (16 - n, 16 - m)}
    # The twin's Airy wing adds at most 0.5 % to the amplitude at 18 λ/D.
    np.testing.assert_allclose(image[brightest], special.j1(0.3) ** 2, rtol=0.01)
    assert image[16, 16] == 0


def test_tilt_moves_the_star_up_its_slope():
    mask, x, y = disc(33)
    image, _ = expose(mask, 2 * np.pi * (-2 * x + 3.5 * y), 10, sampling=2, coronagraph=False)
    assert image[10 + 7, 10 - 4] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("coronagraph", [True, False])
def test_a_planet_is_a_tilted_star(coronagraph):
    mask, x, y = disc(256, 0.2)
    tilted, _ = expose(mask, 2 * np.pi * (0.8 * x - 1.1 * y), 12, 2, coronagraph)
    planet = planet_image([(0.8, -1.1, 1.0)], np.arange(-12, 13) / 2, 0.2, coronagraph)
    np.testing.assert_allclose(planet, tilted, atol=1e-3)  # the mask's edge is ragged


@pytest.mark.parametrize("coronagraph", [True, False])
@pytest.mark.parametrize(
    ("pixels", "obscuration", "sampling", "rms"),
    [(48, 0, 1, 0.01), (37, 0.3, 3, 0.5), (50, 0, 2, 30)],
)
def test_field_equals_hcipys(coronagraph, pixels, obscuration, sampling, rms):
    mask, _, _ = disc(pixels, obscuration)
    phase = np.random.default_rng(pixels).normal(0, rms, mask.shape)
    phase -= phase[mask].mean()
    grid = hcipy.make_pupil_grid(pixels)
    side = 2 * 12 * sampling + 1
    aperture = hcipy.Field(mask.ravel().astype(float), grid)
    focus = hcipy.FraunhoferPropagator(grid, hcipy.make_uniform_grid([side] * 2, side / sampling))
    wave = hcipy.Wavefront(aperture * np.exp(1j * phase.ravel()))
    if coronagraph:
        wave = hcipy.PerfectCoronagraph(aperture, order=2)(wave)
    peak = focus(hcipy.Wavefront(aperture)).electric_field[side**2 // 2]
    expected = np.asarray(focus(wave).electric_field / peak).reshape(side, side)
    image, field = expose(mask, phase, 12 * sampling, sampling, coronagraph)
    np.testing.assert_allclose(field, expected, atol=2e-5 * np.abs(expected).max())
    np.testing.assert_allclose(image, np.abs(field) ** 2, rtol=1e-5)
