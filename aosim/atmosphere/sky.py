"""The sky above the telescope: its layers, its weather, and each star's beam through them."""

import cmath
import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aosim.atmosphere import beams, spectrum
from aosim.atmosphere.beams import Beam
from aosim.atmosphere.flow import Wind
from aosim.atmosphere.screen import unresolved_variance
from aosim.atmosphere.vibration import Line
from aosim.atmosphere.weather import Turning, Weather
from aosim.support.arrays import Array
from aosim.support.units import path_per_radian, wavenumber

_INTERPOLATION_ERROR = 0.01  # of a wave's amplitude, between the wavelengths that are drawn
_MOST_WAVELENGTHS = 41


class Sightline(NamedTuple):
    """One star's light at one wavelength, of which the path or the log amplitude is drawn."""

    wavelength: float  #: m
    offset: tuple[float, float] = (0.0, 0.0)  #: arcsec from the target, along x and y
    is_amplitude: bool = False


class Change(NamedTuple):
    """The sky at a `time` [s]: r0 and the winds' speeds over those at the start, and their turn."""

    time: float
    r0: float
    speed: float
    turn: float  #: rad


@dataclass(frozen=True)
class Sky:
    """All that disturbs the wavefront ahead of the mirror: turbulence, and vibration."""

    r0: float  #: m, at 500 nm on the line of sight
    r0_wavelength: float  #: m. With dispersion, the layers hold the path of this light.
    layers: tuple[Wind, ...]  #: those that have any turbulence
    outer_scale: float  #: m
    zenith_angle: float  #: deg
    zenith_direction: float  #: deg from +x towards +y
    altitude: float  #: m, of the site
    scintillation: bool
    dispersion: bool
    changes: tuple[Change, ...]
    vibrations: tuple[Line, ...]

    @property
    def is_chromatic(self) -> bool:
        """Whether light of two wavelengths meets different turbulence."""
        return self.scintillation or self.dispersion

    @property
    def is_point_symmetric(self) -> bool:
        """Whether it gives a speckle and its twin across the star the same statistics."""
        return not self.scintillation

    @property
    def top(self) -> float:
        """The height [m] of the highest layer."""
        return max(layer.height for layer in self.layers)

    def grounded_layers(self) -> tuple[Wind, ...]:
        """The layers without their heights, so that those which move together count as one."""
        return tuple(dataclasses.replace(layer, height=0.0) for layer in self.layers)

    def weather(self, rate: float) -> Weather:
        """The course of r0 and the wind through a run of `rate` frames per second."""
        turnings = [Turning(x.time * rate, x.r0, x.speed, x.turn) for x in self.changes]
        return Weather(turnings)

    def _conditions(self, start: float, stop: float) -> Array:
        """A `Change`'s r0, speed and turn [3, moment], at the ends and turnings of a time [s]."""
        known = np.array([Change(0, 1, 1, 0), *self.changes]).T
        times = np.clip([*known[0], start, stop], start, stop)
        return np.array([np.interp(times, known[0], values) for values in known[1:]])

    def changes_between(self, start: float, stop: float) -> bool:
        """Whether r0 or the wind changes between two times [s]."""
        return bool(np.ptp(self._conditions(start, stop), axis=1).any())

    def at_its_worst(self, duration: float = math.inf) -> "Sky":
        """A steady sky with the smallest r0 and the fastest winds of the first `duration` [s]."""
        r0, speed, _ = self._conditions(0, duration)
        layers = tuple(
            dataclasses.replace(x, r0=x.r0 * r0.min(), speed=x.speed * speed.max())
            for x in self.layers
        )
        return dataclasses.replace(self, r0=self.r0 * r0.min(), layers=layers, changes=())

    def beam(self, sightline: Sightline, reference: Sightline) -> Beam:
        """How a `sightline` meets the layers, on which the `reference` has no offset."""
        secant = 1 / math.cos(math.radians(self.zenith_angle))
        arcseconds = complex(*sightline.offset) - complex(*reference.offset)
        angle = arcseconds * math.radians(1 / 3600) * secant
        fresnel = sightline.wavelength * secant if self.scintillation else 0.0
        if not self.dispersion:
            return Beam(1.0, fresnel, angle, 0j, sightline.is_amplitude)

        scale = beams.refractivity(sightline.wavelength) / beams.refractivity(self.r0_wavelength)
        distance = beams.parting(reference.wavelength, sightline.wavelength, self.zenith_angle)
        parting = cmath.rect(-distance, math.radians(self.zenith_direction))
        return Beam(scale, fresnel, angle, parting, sightline.is_amplitude, self.altitude)

    def band_nodes(
        self, wavelength: float, bandwidth: float, frequency: float, reference: Sightline
    ) -> list[float]:
        """The wavelengths [m] at which to draw the sky, so that a band can be interpolated.

        They are Chebyshev nodes, with the band's central `wavelength` in the middle. There are
        enough of them for waves of turbulence up to the spatial `frequency` [1/m].
        """
        blue = self.beam(Sightline(wavelength * (1 - bandwidth / 2)), reference)
        red = self.beam(Sightline(wavelength * (1 + bandwidth / 2)), reference)
        parting = 2 * abs(red.offset(self.top) - blue.offset(self.top))
        spreading = (red.fresnel - blue.fresnel) * self.top * frequency
        swing = math.pi * frequency * (parting + spreading) / 4  # a quarter of the change of phase

        count = 3
        while count < _MOST_WAVELENGTHS:
            if 2 * swing**count / math.factorial(count) <= _INTERPOLATION_ERROR:
                break
            count += 2
        nodes = np.sin(np.pi * (np.arange(count) - count // 2) / count)
        return (wavelength * (1 + bandwidth / 2 * nodes)).tolist()

    def scintillation_index(self, wavelength: float) -> float:
        """The variance of the intensity at a point, over its squared mean, at a `wavelength` [m].

        It is 4 ∫ Φ Σ w sin²θ d²k, with the Fresnel phase θ of `beams`.
        """
        frequency = np.geomspace(1e-2, 1e3, 4000)
        power = spectrum.path_spectrum(frequency, self.outer_scale) * 2 * np.pi * frequency**2
        fresnel = self.beam(Sightline(wavelength), Sightline(wavelength)).fresnel
        variance = 0.0
        for layer in self.layers:
            shares = np.sin(np.pi * fresnel * layer.height * frequency**2) ** 2
            variance += layer.r0 ** (-5 / 3) * np.trapezoid(power * shares, np.log(frequency))
        return float(4 * variance * wavenumber(wavelength) ** 2)

    def path_rms(self, diameter: float) -> float:
        """The rms path [m] over a pupil of that `diameter` [m], with any vibration.

        It is Noll's (1976), so it has no outer scale.
        """
        phase_variance = 1.03 * (diameter / self.r0) ** (5 / 3)
        turbulence = phase_variance * path_per_radian(spectrum.REFERENCE_WAVELENGTH) ** 2
        vibration = sum(line.rms**2 for line in self.vibrations) * (diameter / 4) ** 2
        return math.sqrt(turbulence + vibration)

    def unresolved_variance(self, pitch: float, frames: range, rate: float) -> Array:
        """The variance [frame], in m², of the turbulence that is finer than a grid's `pitch` [m].

        The `frames` are those of a run at `rate` [Hz].
        """
        at_start = unresolved_variance(pitch, self.outer_scale) * self.r0 ** (-5 / 3)
        return at_start * self.weather(rate).amplitude(np.array(frames)) ** 2
