"""Scintillation, dispersion and an offset, against hcipy and closed forms."""

import hcipy
import numpy as np
import pytest

import aosim
from aosim.atmosphere import beams
from aosim.atmosphere.beams import Beam
from aosim.atmosphere.flow import Flow, Wind
from aosim.atmosphere.screen import unresolved_variance
from aosim.backends.cpu.device import CPU
from aosim.scenario.cases import instrument_of
from aosim.support.arrays import zeros


def views(winds, seen, pixels, pitch, frames=1, outer_scale=25, start=0):
    """[beam, frame, y, x], at one frame a second."""
    flow = Flow(
        CPU, winds, outer_scale, np.ones((pixels, pixels), bool), pitch, 1, 7, [()], None, seen
    )
    out = zeros(len(seen), frames, 1, pixels, pixels)
    flow.render(start, *out)
    return out[:, :, 0].astype(float)


@pytest.mark.parametrize("pitch", [0.05, 0.0125])
def test_the_views_are_hcipys_fresnel_propagation_of_the_same_screen(pitch):
    wavelength = 800e-9
    height = 8000
    pixels = 256
    seen = Beam(), Beam(fresnel=wavelength), Beam(fresnel=wavelength, is_amplitude=True)
    screen, path, amplitude = (
        2 * np.pi / wavelength * views([Wind(3, 0.1, 0, height=height)], seen, pixels, pitch)[:, 0]
    )
    grid = hcipy.make_pupil_grid(pixels, pixels * pitch)
    edge = (
        np.sin(np.pi / 2 * (np.minimum(np.arange(pixels), np.arange(pixels)[::-1]) / 48).clip(0, 1))
        ** 2
    )

    def propagated(phase):
        field = hcipy.Field(np.exp(1j * phase * np.outer(edge, edge)).ravel(), grid)
        propagator = hcipy.FresnelPropagator(grid, height, num_oversampling=1, zero_padding=2)
        return propagator(hcipy.Wavefront(field, wavelength)).electric_field.shaped

    # Over a flat wave's, which takes the grid's own edges out.
    change = np.log(propagated(screen) / propagated(0 * screen) / np.exp(1j * screen))[
        88:-88, 88:-88
    ]
    for ours, theirs in (amplitude, change.real), (path - screen, change.imag):
        ours = ours[88:-88, 88:-88]
        # Rytov's approximation leaves out terms of the phase across a Fresnel zone, 0.07 rad.
        assert np.std(ours - theirs) < 0.1 * np.std(theirs)


def test_the_scintillation_index_is_rytovs():
    setup = aosim.load("small", {"atmosphere.scintillation": True})
    winds = instrument_of(setup).layers()
    number = 2 * np.pi / 800e-9
    integrals = [
        x.r0 ** (-5 / 3) / (0.423 * (2 * np.pi / 500e-9) ** 2) * x.height ** (5 / 6) for x in winds
    ]
    rytov = 2.25 * number ** (7 / 6) * sum(integrals)
    assert instrument_of(setup).sky.scintillation_index(800e-9) == pytest.approx(rytov, 0.01)

    fast = [Wind(x.r0, 2, 30, height=x.height) for x in winds]
    (drawn,) = views(fast, [Beam(fresnel=800e-9, is_amplitude=True)], 192, 0.008, 12)
    # Half of what is finer than the grid is amplitude. There are some 4000 Fresnel zones.
    finer = unresolved_variance(0.008, 25) * 0.16 ** (-5 / 3) / 2
    assert 4 * number**2 * (drawn.var() + finer) == pytest.approx(rytov, 3 * (2 / 4000) ** 0.5)


def test_patches_of_a_filtered_screen_agree_where_they_overlap():
    seen = Beam(fresnel=1e-6), Beam(0.99, 2e-6, 1e-5j, 0.013), Beam(fresnel=2e-6, is_amplitude=True)
    frames = views([Wind(0.2, 0.4, 0, height=12000)], seen, 32, 0.05, 90)  # 8 pixels a frame
    for view in frames:
        steps = view[1:, :, 8:] - view[:-1, :, :-8]
        assert steps.std(axis=(1, 2)).max() < 2e-5 * frames[0].std(axis=(1, 2)).mean()


@pytest.mark.parametrize("arcseconds", [3, 9])
def test_anisoplanatism_follows_the_five_thirds_law(arcseconds):
    layers = [{"height": 6000, "speed": 400, "direction": 80}, {"height": 11000, "speed": 300}]
    keys = {
        "atmosphere": {"layers": layers, "zenith_angle": 30},
        "sensor.offset": [0.6 * arcseconds, -0.8 * arcseconds],
    }
    setup = aosim.load("small", keys)
    winds = instrument_of(setup).layers()
    secant = 1 / np.cos(np.radians(30))
    isoplanatic = 0.314 * sum((x.height * secant / x.r0) ** (5 / 3) for x in winds) ** (-3 / 5)
    seen = [
        instrument_of(setup).beam(x)
        for x in (
            instrument_of(setup).sensor_sightlines()[0],
            instrument_of(setup).camera_sightlines()[0][0],
        )
    ]
    guide, target = views(winds, seen, 32, 0.01, 600, outer_scale=np.inf)
    variance = np.mean((guide - target) ** 2) * (2 * np.pi / 500e-9) ** 2
    # It is mostly the slope along the offset: 600 nearly independent squares of a normal value.
    expected = (np.radians(arcseconds / 3600) / isoplanatic) ** (5 / 3)
    assert variance == pytest.approx(expected, 3 * (2 / 600) ** 0.5)


def test_the_guide_stars_beam_crosses_a_layer_at_its_offset():
    pixel = np.degrees(0.05 / 10000) * 3600
    setup = aosim.load(
        "small", {"atmosphere.layers": [{"height": 10000}], "sensor.offset": [3 * pixel, -pixel]}
    )
    seen = [
        instrument_of(setup).beam(x)
        for x in (
            instrument_of(setup).sensor_sightlines()[0],
            instrument_of(setup).camera_sightlines()[0][0],
        )
    ]
    guide, target = views(instrument_of(setup).layers(), seen, 32, 0.05)[:, 0]
    np.testing.assert_allclose(guide[1:, :-3], target[:-1, 3:], 0, 1e-5 * guide.std())


def test_the_colours_part_as_traced_rays_do():
    """Snell's law through a flat standard atmosphere, whose density follows its temperature."""
    heights = np.linspace(0, 16000, 16001)
    sine = np.sin(np.radians(40))

    def across(wavelength):
        temperature = np.maximum(288.15 - 0.0065 * (2400 + heights), 216.65)
        above = np.maximum(2400 + heights - 11000, 0)
        density = (temperature / 288.15) ** 4.25588 * np.exp(-above / 6341.6)
        index = 1 + beams.refractivity(wavelength) * density
        return np.trapezoid(np.tan(np.arcsin(sine / index)), heights)

    keys = {"dispersion": True, "zenith_angle": 40, "zenith_direction": 180}
    setup = aosim.load("small", {"atmosphere": keys, "science.wavelength": "1650 nm"})
    offset = instrument_of(setup).beam(instrument_of(setup).camera_sightlines()[0][0]).offset(16000)
    along_the_pupil = (across(1650e-9) - across(800e-9)) * np.cos(np.radians(40))
    assert offset == pytest.approx(along_the_pupil, 2e-3)
    assert beams.refractivity(632.99e-9) == pytest.approx(2.7652e-4, 1e-4)  # Edlén's table
