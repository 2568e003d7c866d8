"""How one beam of light meets a layer: Fresnel propagation, dispersion and an offset.

A wave of a layer's path φ, with the frequency k [1/m] at the height z, reaches the telescope as

    scale × exp(2πi k·d) × (φ cos θ as path, and φ sin θ as log amplitude),   θ = π λ z secζ k²

for a beam that crosses the layer at the offset d. This is Rytov's approximation (Roddier 1981). A
log amplitude is kept in metres, as a path is: times 2π / λ it is the logarithm of |field|.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from aosim.support.arrays import Array

# The U.S. Standard Atmosphere of 1976.
_SEA_PRESSURE = 101325.0  # Pa
_SEA_WEIGHT = 9.80665 * 1.225  # N/m³, of the air for which Edlén's formula holds
_TROPOPAUSE = 11e3  # m
_UPPER_SCALE_HEIGHT = 6341.6  # m
SHORTEST_WAVELENGTH = 200e-9  # m, at which Edlén's formula holds
_LEAST_REACH = 16  # taps either way, for the kink that a response has at the Nyquist frequency


def refractivity(wavelength: float) -> float:
    """The refractive index less 1 of standard air, at a `wavelength` [m] (Edlén 1966)."""
    squared = (1e-6 / wavelength) ** 2
    return 8.34213e-5 + 0.0240603 / (130 - squared) + 0.00015997 / (38.9 - squared)


def _pressure(altitude: float) -> float:
    """The standard atmosphere's pressure [Pa], which is taken as isothermal above 11 km."""
    below = (1 - 2.25577e-5 * min(altitude, _TROPOPAUSE)) ** 5.25588
    above = math.exp(-max(altitude - _TROPOPAUSE, 0) / _UPPER_SCALE_HEIGHT)
    return _SEA_PRESSURE * below * above


def air_column(altitude: float, height: float) -> float:
    """The air between a site and a `height` above it, as a thickness of standard air, in metres."""
    return (_pressure(altitude) - _pressure(altitude + height)) / _SEA_WEIGHT


def parting(first: float, second: float, zenith_angle: float) -> float:
    """How far the `second` wavelength's beam parts from the `first`'s, for each metre of air.

    It is positive away from the zenith, behind a perfect dispersion corrector. The
    `zenith_angle` is in degrees.
    """
    angle = math.radians(zenith_angle)
    return (refractivity(first) - refractivity(second)) * math.tan(angle) / math.cos(angle)


class Beam(NamedTuple):
    """The way in which one beam sees the layers. The default sees their path as it is.

    Offsets are x + iy, from the beam of the first sensor.
    """

    scale: float = 1.0  #: the air's refractivity, over that at the wavelength of r0
    fresnel: float = 0.0  #: λ secζ [m], or 0 without scintillation
    angle: complex = 0j  #: the offset for each metre of height, from a star's place on the sky
    parting: complex = 0j  #: the offset for each metre of `air_column`, from refraction
    is_amplitude: bool = False  #: whether it gives the log amplitude, and not the path
    altitude: float = 0.0  #: m, of the site, if there is any parting

    def offset(self, height: float) -> complex:
        """Where it crosses a layer at that `height`, in metres."""
        return self.angle * height + self.parting * air_column(self.altitude, height)

    def response(self, along_x: Array, along_y: Array, height: float, turn: float = 0.0) -> Array:
        """The path less i times the log amplitude, for unit waves of these frequencies [1/m].

        The frequencies are along axes that are turned by `turn` [rad] from x and y.
        """
        offset = self.offset(height) * np.exp(-1j * turn)
        one, other = (
            np.exp(1j * np.pi * k * (2 * shift - self.fresnel * height * k))
            for k, shift in ((along_x, offset.real), (along_y, offset.imag))
        )
        return self.scale * one * other

    def sensed(self, along_x: Array, along_y: Array, height: float, turn: float = 0.0) -> Array:
        """The path alone for unit waves of these frequencies [1/m], as a phase sensor sees it."""
        backwards = self.response(-along_x, -along_y, height, turn)
        return (self.response(along_x, along_y, height, turn) + backwards.conj()) / 2

    def reach(self, height: float, pitch: float) -> int:
        """How many pixels of that `pitch` [m] either way the `screen_filter` draws on."""
        spread = self.fresnel * height / (2 * pitch**2)  # of the grid's finest wave
        return 2 * math.ceil(spread) + _LEAST_REACH if spread else 0

    def screen_filter(self, height: float, pitch: float, shape: tuple[int, int]) -> Array:
        """The real FFT, of that `shape`, of the filter from a screen to this view of it.

        It leaves out the offset. Its taps end at `reach`, so patches that overlap still agree.
        """
        reach = max(1, self.reach(height, pitch))
        lags = np.arange(-reach, reach + 1)
        frequency = fft.fftfreq(32 * reach) / pitch
        taps = fft.ifft(np.exp(-1j * np.pi * self.fresnel * height * frequency**2))[lags]
        taps *= np.cos(np.pi * np.clip(abs(lags) / (reach + 1) - 0.5, 0, None)) ** 2
        taps[reach] += 1 - taps.sum()  # the largest eddies are huge, and must pass unchanged
        down, along = (
            np.cos(2 * np.pi * np.outer(axis, lags)) @ taps
            for axis in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]))
        )
        both = self.scale * np.outer(down, along)
        return -both.imag if self.is_amplitude else both.real
