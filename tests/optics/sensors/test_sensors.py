import hcipy
import numpy as np
import pytest

from aosim.backends.cpu.device import CPU
from aosim.optics.masks import annulus
from aosim.optics.sensors.pyramid import Pyramid
from aosim.optics.sensors.shack_hartmann import ShackHartmann
from aosim.scenario.cases import instrument_of
from aosim.system import calibrating
from aosim.system.preparing import calibration_of, training_sky
from tests.support.systems import head_of, mirror_of, record, tiny
from tests.support.wavefronts import bumpy_phase, lopsided_mask, mismatch

WAVELENGTH = 1e-6


def wavefront(field):
    grid = hcipy.make_pupil_grid(len(field))
    result = hcipy.Wavefront(hcipy.Field(field.flatten(), grid), WAVELENGTH)
    result.total_power = 1
    return result


def binned(image, factor):
    side = len(image) // factor
    return np.asarray(image).reshape(side, factor, side, factor).sum(axis=(1, 3))


def image_of(optics, field):
    return optics.images(field.astype(np.complex64)[None])[0]


def hcipy_pyramid(field, subapertures, side, modulation):
    front = wavefront(field)
    q = 12
    detector = hcipy.make_pupil_grid(2 * side, side / subapertures)
    optics = hcipy.PyramidWavefrontSensorOptics(
        front.grid, detector, side / 2 / subapertures, 1, WAVELENGTH, q, subapertures
    )
    optics.spatial_filter.apodization = optics.focal_grid.ones()  # its stop is round, ours square
    angles = np.pi * (2 * np.arange(8) + 1) / 8 if modulation else [0]
    total = 0
    for angle in angles:
        tilt = modulation * (front.grid.x * np.sin(angle) + front.grid.y * np.cos(angle))
        tilted = hcipy.Wavefront(front.electric_field * np.exp(2j * np.pi * tilt), WAVELENGTH)
        total = total + optics(tilted).power.shaped
    return binned(total / len(angles), 2)[::-1, ::-1]  # its pupils are inverted, and ours upright


@pytest.mark.parametrize(("pixels", "modulation"), [(32, 0), (32, 1.5), (45, 0)])
def test_the_pyramid_agrees_with_hcipy(pixels, modulation):
    mask = lopsided_mask(pixels)
    field = mask * np.exp(1j * bumpy_phase(pixels, 0.7))
    optics = Pyramid(CPU, mask, 16, 1.25, modulation, 8)
    expected = hcipy_pyramid(field, 16, optics.side, modulation)
    # hcipy's light wraps round 12 pupils, which costs (π / 12)² / 6 = 1 % of the farthest field.
    assert mismatch(image_of(optics, field), expected) < 0.01
    assert mismatch(image_of(optics, mask), expected) > 0.3


@pytest.mark.parametrize("lenslets", [6, 8])
def test_each_lenslet_agrees_with_hcipys_fraunhofer_image(lenslets):
    """Hcipy has 16 times the samples. With 8 lenslets, their edges fall between our own."""

    def sampled(pixels):
        y, x = (np.indices((pixels, pixels)) + 0.5) / pixels
        return np.exp(1.5j * np.sin(9 * x + 4 * y) + 1j * np.cos(13 * y - 3 * x))

    field = sampled(672)
    width = 672 // lenslets
    focal = hcipy.make_pupil_grid(5 * 20, 5 / 1.7 * WAVELENGTH)
    lens = hcipy.FraunhoferPropagator(hcipy.make_pupil_grid(width), focal)
    cells = field.reshape(lenslets, width, lenslets, width).swapaxes(1, 2).reshape(-1, width, width)
    spots = [binned(lens(wavefront(cell)).power.shaped, 20) / lenslets**2 for cell in cells]
    mosaic = np.reshape(spots, (lenslets, lenslets, 5, 5)).swapaxes(1, 2).reshape(5 * lenslets, -1)
    image = image_of(ShackHartmann(CPU, np.ones((42, 42)), lenslets, 5, 1.7), sampled(42))
    # hcipy's pixels are sums of 20 samples across, which is good to (2π / 34)² / 24, and cubic
    # convolution passes a wave of 0.45 rad a pixel to 0.45⁴ / 43. The outer lenslets are left out,
    # because the grid knows nothing beyond its last point.
    assert mismatch(image[5:-5, 5:-5], mosaic[5:-5, 5:-5]) < 1.4e-3 + 0.95e-3


def test_the_lenslets_agree_with_hcipys_shack_hartmann():
    """Its lenslets have no field stop, so a tenth of the light strays to the neighbours."""
    pixels = 192
    lenslets = 6
    field_of_view = 8
    mask = annulus(pixels, 1, 0)
    field = mask * np.exp(1j * bumpy_phase(pixels, 0.8))
    pitch = 1 / lenslets
    front = wavefront(field)
    centres = hcipy.make_pupil_grid(lenslets)
    array = hcipy.MicroLensArray(front.grid, centres, pitch**2 / (field_of_view * WAVELENGTH))
    expected = binned(
        hcipy.ShackHartmannWavefrontSensorOptics(front.grid, array)(front).power.shaped, 4
    )
    optics = ShackHartmann(CPU, mask, lenslets, 8, 8 / field_of_view)
    assert mismatch(image_of(optics, field), expected) < 0.05
    assert mismatch(image_of(optics, mask), expected) > 0.3


@pytest.mark.parametrize("pixels", [48, 59])
def test_a_tilt_moves_the_lenslets_spots_its_way(pixels):
    mask = np.ones((pixels, pixels))
    optics = ShackHartmann(CPU, mask, 6, 8, 2)
    tilt = np.exp(2j * np.pi * np.arange(pixels) * 3 / pixels)  # one pixel of the detector
    flat, moved = (image_of(optics, mask * x).reshape(6, 8, 6, 8)[:, :, 1:-1] for x in (1, tilt))
    # A lenslet's field is kept as six steps, which give its spot to 1 % of the peak.
    np.testing.assert_allclose(moved[..., 1:], flat[..., :-1], atol=0.01 * flat.max())


def test_the_unmodulated_pyramid_has_a_sensitivity_of_root_two():
    """A ripple of unit rms off the axes lights two faces, and has a Fisher information of 2 per
    photon. Guyon's (2005) β is 2 over its root, and so is √2 too."""
    mask = annulus(64, 1, 0)
    x = np.arange(64) / 64
    optics = Pyramid(CPU, mask, 32, 2, 0, 1)
    ripple = 2**0.5 * np.cos(2 * np.pi * (3 * x + 2 * x[:, None]))
    push, flat, pull = (image_of(optics, mask * np.exp(1j * a * ripple)) for a in (0.01, 0, -0.01))
    information = (((push - pull) / 0.02) ** 2 / flat).sum()
    # The closed form is for an endless pupil; the edge is within a period of a third of this one.
    assert information**0.5 == pytest.approx(2**0.5, rel=0.1)


@pytest.mark.parametrize("kind", ["pyramid", "shack-hartmann"])
def test_noise_and_response_are_as_calibrated(kind, tmp_path):
    calm = {"atmosphere.r0": 1e5, "controller.kind": "open", "mirror.dither": "1 nm", "duration": 1}
    keys = calm | {
        "sensor.kind": kind,
        "sensor.read_noise": 3,
        "record": {"measurement": 1, "command": 1, "sensor_image": 1},
    }
    quiet, _ = record(keys | {"star.magnitude": "-inf"}, tmp_path / "quiet")
    shape = quiet.command[0].values
    assert mismatch(quiet.measurement[0, 1:].values, -(shape[1:] + shape[:-1]) / 2) < 0.02

    noisy, result = record(keys | {"star.magnitude": 3}, tmp_path / "noisy")
    photons = 1.778e9 * 10 ** (-1.2) * np.pi / 4 * 1.5**2 / 2000
    expected = photons * quiet.sensor_image.values
    pulls = (noisy.sensor_image.values - expected) / np.sqrt(expected + 9)
    assert pulls.var() == pytest.approx(1, abs=4 * (2 / pulls.size) ** 0.5)
    noise = (noisy.measurement - quiet.measurement)[0].var("time").values
    variance = calibration_of(instrument_of(result.cases[0].setup), None, 1).noise_variance(
        photons, 3
    )
    np.testing.assert_allclose(noise, variance, 4.5 * (2 / 2000) ** 0.5)


def test_optical_gains_restore_the_response_around_a_residual():
    setup = tiny({"sensor": {"kind": "pyramid", "modulation": 0}, "atmosphere.r0": 0.08})
    mirror = mirror_of(setup)
    calibration = calibration_of(instrument_of(setup), None, 1)
    head = head_of(setup, mirror.grid.pupil)
    other = instrument_of(setup.model_copy(update={"seed": 9}))
    residuals = calibrating.typical_loop(other.stage, training_sky(other, 1), mirror).residuals
    pokes = 1e-9 * np.eye(mirror.modes, dtype="f4")
    answers = []
    for mode in range(2, mirror.modes, 4):
        push, pull = (
            head.slopes(head.images(residuals + x * mirror.shape(pokes[mode]))) for x in (1, -1)
        )
        answers.append((push - pull).mean(axis=0) @ calibration.reconstructor[mode] / 2e-9)
    assert calibration.optical_gains.max() < 0.8
    # Each residual's gain scatters by about 15 %, and there are two sets of 48.
    assert np.mean(answers) == pytest.approx(1, abs=3 * 0.15 * (2 / 48) ** 0.5)
