import hcipy
import numpy as np
import pytest

from aosim.backends.cpu.device import CPU
from aosim.optics.masks import annulus
from aosim.optics.science import coronagraphs
from aosim.optics.science.general_camera import GeneralCamera
from aosim.optics.science.planets import propagated_image
from aosim.optics.whole_pupil import WholePupil
from tests.support.wavefronts import bumpy_phase, lopsided_mask, mismatch

AXIS = np.arange(-16, 17) / 2


def build(kind, mask):
    pixels = len(mask)
    if isinstance(kind, int):
        return coronagraphs.Perfect(CPU, mask, kind)
    charge = {"vortex": 2, "vortex 4": 4}.get(kind)
    kernel = (
        coronagraphs.vortex_kernel(pixels, charge)
        if charge
        else coronagraphs.lyot_kernel(pixels, 2.5)
    )
    return coronagraphs.FocalMask(CPU, mask, kernel, mask * annulus(pixels, 0.85, 0.3))


def image(kind, mask, phase):
    camera = GeneralCamera(WholePupil(CPU, mask), 2 * np.pi, AXIS, build(kind, mask))
    return camera.expose(phase.astype(np.float32)[None, None]).intensity[0]


def hcipy_image(kind, mask, phase):
    grid = hcipy.make_pupil_grid(len(mask))
    aperture, stop = (
        hcipy.Field(x.ravel(), grid) for x in (mask, mask * annulus(len(mask), 0.85, 0.3))
    )
    if isinstance(kind, int):
        coronagraph = hcipy.PerfectCoronagraph(aperture, kind)
    elif kind == "lyot":
        disc = hcipy.evaluate_supersampled(
            hcipy.make_circular_aperture(5), hcipy.make_focal_grid(32, 2.6), 8
        )
        coronagraph = hcipy.LyotCoronagraph(grid, 1 - disc, stop)
    else:
        coronagraph = hcipy.VortexCoronagraph(grid, 2 if kind == "vortex" else 4, stop)
    camera = hcipy.FraunhoferPropagator(
        grid, hcipy.CartesianGrid(hcipy.RegularCoords(0.5, [33, 33], -8))
    )
    behind = coronagraph(hcipy.Wavefront(aperture * np.exp(1j * phase.ravel())))
    return np.asarray(
        camera(behind).intensity.shaped / camera(hcipy.Wavefront(aperture)).intensity.max()
    )


@pytest.mark.parametrize(
    ("kind", "pixels", "tolerance"),
    # hcipy samples its masks: the disc at λ/32D, and the vortex's outer part at only λ/2D.
    [
        (2, 32, 1e-5),
        (4, 33, 1e-5),
        (6, 32, 1e-5),
        ("lyot", 32, 1e-3),
        ("lyot", 33, 1e-3),
        ("vortex", 64, 5e-3),
        ("vortex 4", 64, 5e-3),
    ],
)
def test_images_agree_with_hcipys(kind, pixels, tolerance):
    mask = lopsided_mask(pixels)
    phase = bumpy_phase(pixels, 0.3)
    assert mismatch(image(kind, mask, phase), hcipy_image(kind, mask, phase)) < tolerance


def test_a_vortex_moves_all_of_a_clear_pupils_light_outside_it():
    """In closed form the field outside is (R / r)² exp(2iθ) (Mawet et al. 2005)."""
    mask = annulus(128, 0.5, 0)
    axis = (np.arange(128) - 63.5) / 32
    vortex = coronagraphs.FocalMask(
        CPU, mask, coronagraphs.vortex_kernel(128, 2), np.ones(mask.shape)
    )
    field = vortex(mask[None].astype(np.complex64))[0]
    plane = axis + 1j * axis[:, None]
    error = field + (abs(plane) > 1) / plane.conj() ** 2
    # The grid's highest frequency rings, so take pairs of pixels. What is left is of (1 / 32)².
    pairs = error.reshape(64, 2, 64, 2).mean(axis=(1, 3))
    radius = abs(plane[::2, ::2])
    assert abs(pairs[abs(radius - 1) > 0.2]).max() < 2 / 32**2


@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_perfect_coronagraphs_leak_grows_as_tilt_to_its_order(order):
    mask = lopsided_mask(32)
    ramp = np.tile(2 * np.pi * (np.arange(32) - 15.5) / 32, (32, 1))
    small, large = (image(order, mask, tilt * ramp).sum() for tilt in (0.04, 0.08))
    assert np.log2(large / small) == pytest.approx(order, abs=0.02)  # the next order's share


@pytest.mark.parametrize("kind", [0, 2, 6, "lyot", "vortex"])
def test_throughput_is_the_peak_of_a_propagated_planet(kind):
    mask = lopsided_mask(32)
    coronagraph = build(kind, mask)
    for column, row in (17, 16), (20, 13), (3, 30):
        planet = propagated_image([(AXIS[column], AXIS[row], 1)], AXIS, mask, coronagraph)
        assert coronagraph.throughput(AXIS)[row, column] == pytest.approx(
            planet[row, column], abs=1e-5
        )
