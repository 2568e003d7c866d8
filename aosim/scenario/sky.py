"""The layers that a case's keys describe, and the beams of its sensor and camera through them."""

import cmath
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aosim.atmosphere import beams
from aosim.atmosphere.beams import Beam
from aosim.atmosphere.flow import Wind
from aosim.atmosphere.spectrum import path_spectrum
from aosim.scenario import derived, kinds
from aosim.scenario.schema import Setup

_HIGHEST_INDEX = 0.3  # of scintillation, up to which Rytov's approximation holds
_WIDEST_FILTER = 1024  # pixels
_INTERPOLATION_ERROR = 0.01  # of a wave's amplitude, between the wavelengths that are drawn


class View(NamedTuple):
    """What is drawn of the sky: the path or the log amplitude of one star's light."""

    wavelength: float  #: m
    offset: tuple[float, float]  #: arcsec from the target
    is_amplitude: bool = False


def heights_matter(setup: Setup) -> bool:
    """Whether any beam depends on the layers' heights."""
    air = setup.atmosphere
    return (
        air.scintillation
        or air.dispersion
        or any(setup.sensor.offset + setup.first_stage.sensor.offset)
    )


def is_point_symmetric(setup: Setup) -> bool:
    """Whether the sky gives a speckle and its twin across the star the same statistics."""
    return not setup.atmosphere.scintillation


def winds(setup: Setup) -> list[Wind]:
    """The layers that have any turbulence, on the line of sight."""
    layers = [layer for layer in setup.atmosphere.layers if layer.weight > 0]
    total, r0 = sum(layer.weight for layer in layers), derived.r0(setup)
    usual, is_high = setup.atmosphere.decorrelation_time, heights_matter(setup)
    times = [x.decorrelation_time if x.decorrelation_time < math.inf else usual for x in layers]
    return [
        Wind(r0 * (x.weight / total) ** (-3 / 5), x.speed, x.direction, time, x.height * is_high)
        for x, time in zip(layers, times, strict=True)
    ]


def beam(setup: Setup, view: View) -> Beam:
    """How that view meets the layers. The screens hold the first sensor's own path."""
    air, sensor = setup.atmosphere, setup.first_stage.sensor
    secant = 1 / math.cos(math.radians(air.zenith_angle))
    angle = (complex(*view.offset) - complex(*sensor.offset)) * math.radians(1 / 3600) * secant
    scale, parting = 1.0, 0j
    if air.dispersion:
        scale = beams.refractivity(view.wavelength) / beams.refractivity(sensor.wavelength)
        apart = beams.parting(sensor.wavelength, view.wavelength, air.zenith_angle, air.altitude)
        parting = cmath.rect(-apart, math.radians(air.zenith_direction))
    return Beam(
        scale, view.wavelength * secant * air.scintillation, angle, parting, view.is_amplitude
    )


def sensor_views(setup: Setup) -> list[View]:
    """The sensor's path, and its log amplitude if it sees one."""
    is_chromatic = setup.atmosphere.scintillation or setup.atmosphere.dispersion
    path = View(
        (setup if is_chromatic else setup.first_stage).sensor.wavelength, setup.sensor.offset
    )
    sees_amplitude = setup.atmosphere.scintillation and kinds.sensor(setup).forms_image
    return [path, path._replace(is_amplitude=True)][: 1 + sees_amplitude]


def camera_wavelengths(setup: Setup) -> list[float]:
    """The wavelengths [m] at which the sky is drawn for the camera. The middle one is its own.

    A band's others are interpolated between these Chebyshev nodes. There are enough for the wave
    at the image's edge, so their number does not grow with `science.wavelengths`.
    """
    air, science = setup.atmosphere, setup.science
    if not (air.scintillation or air.dispersion):
        return [setup.first_stage.sensor.wavelength]
    if not science.bandwidth:
        return [science.wavelength]
    top, frequency = max(x.height for x in winds(setup)), science.radius / setup.telescope.diameter
    blue, red = (
        beam(setup, View(science.wavelength * (1 + side * science.bandwidth / 2), (0, 0)))
        for side in (-1, 1)
    )
    apart = (
        2 * abs(red.offset(top) - blue.offset(top)) + (red.fresnel - blue.fresnel) * top * frequency
    )
    swing, count = math.pi * frequency * apart / 4, 3  # a quarter of the change of phase
    while count < 41 and 2 * swing**count / math.factorial(count) > _INTERPOLATION_ERROR:
        count += 2
    nodes = np.sin(np.pi * (np.arange(count) - count // 2) / count)
    return (science.wavelength * (1 + science.bandwidth / 2 * nodes)).tolist()


def camera_views(setup: Setup) -> list[list[View]]:
    """The camera's path and any log amplitude, at each of `camera_wavelengths`."""
    parts = [False, True][: 1 + setup.atmosphere.scintillation]
    return [[View(x, (0.0, 0.0), part) for part in parts] for x in camera_wavelengths(setup)]


def sky_inputs(setup: Setup) -> tuple[Beam, ...]:
    """All that the beams depend on, beyond the layers themselves."""
    views = [*sensor_views(setup), *(x for pair in camera_views(setup) for x in pair)]
    return tuple(beam(setup, view) for view in views) if heights_matter(setup) else ()


def scintillation_index(setup: Setup, wavelength: float) -> float:
    """The variance of the intensity at a point, over its squared mean: 4 ∫ Φ Σ w sin²θ d²k."""
    frequency, index = np.geomspace(1e-2, 1e3, 4000), 0.0
    spectrum = path_spectrum(frequency, setup.atmosphere.outer_scale) * 2 * np.pi * frequency**2
    fresnel = beam(setup, View(wavelength, (0, 0))).fresnel
    for wind in winds(setup):
        shares = np.sin(np.pi * fresnel * wind.height * frequency**2) ** 2
        index += wind.r0 ** (-5 / 3) * np.trapezoid(spectrum * shares, np.log(frequency))
    return float(4 * index * (2 * np.pi / wavelength) ** 2)


def filter_reach(setup: Setup) -> int:
    """The pixels either way that the widest of the beams' filters draws on."""
    reddest = max(
        setup.sensor.wavelength, setup.science.wavelength * (1 + setup.science.bandwidth / 2)
    )
    top, pitch = (
        max(x.height for x in winds(setup)),
        setup.telescope.diameter / setup.telescope.pixels,
    )
    return beam(setup, View(reddest, (0, 0))).reach(top, pitch)


def faults(setup: Setup) -> Iterator[str]:
    """Each reason why the beams cannot be drawn, starting with its key."""
    bluest = min(
        setup.sensor.wavelength, setup.science.wavelength * (1 - setup.science.bandwidth / 2)
    )
    if setup.atmosphere.dispersion and bluest < beams.SHORTEST_WAVELENGTH:
        yield (
            f"atmosphere.dispersion: the air's index is not known at {1e9 * bluest:.0f} nm. Use "
            f"wavelengths from {1e9 * beams.SHORTEST_WAVELENGTH:.0f} nm on."
        )
    elif (reach := filter_reach(setup)) > _WIDEST_FILTER:
        most = math.floor(setup.telescope.pixels * math.sqrt(0.98 * _WIDEST_FILTER / reach))
        yield (
            "atmosphere.scintillation: spreads the light of one pixel of the highest layer over "
            f"{reach} others. Lower telescope.pixels to {most}."
        )


def doubts(setup: Setup) -> Iterator[str]:
    """Warnings of terms that cannot act, or are too strong for their approximation."""
    air = setup.atmosphere
    if not any(wind.height for wind in winds(setup)):
        needs = {
            "atmosphere.scintillation": air.scintillation,
            "the parting of the beams by atmosphere.dispersion": air.dispersion
            and air.zenith_angle,
            "sensor.offset": any(setup.sensor.offset),
        }
        if names := [name for name, is_set in needs.items() if is_set]:
            yield (
                f"The layers have no heights, so nothing comes of {' or '.join(names)}. Give each "
                "of atmosphere.layers a height."
            )
    bluest = min(setup.sensor.wavelength, setup.science.wavelength)
    if air.scintillation and (index := scintillation_index(setup, bluest)) > _HIGHEST_INDEX:
        yield (
            f"The scintillation index is {index:.2f} at {1e9 * bluest:.0f} nm, and "
            f"atmosphere.scintillation holds only up to {_HIGHEST_INDEX}. It is overstated here. "
            "Use a longer wavelength, a smaller zenith angle or better seeing."
        )
