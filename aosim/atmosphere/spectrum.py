"""The von Kármán spectrum, and the usual measures of turbulence."""

import math
from collections.abc import Sequence

import numpy as np

from aosim.support.arrays import Array
from aosim.support.units import path_per_radian, wavenumber

REFERENCE_WAVELENGTH = 500e-9  # m; r0 is quoted here unless a wavelength is given

_SEEING_CONSTANT = 0.976


def path_spectrum(frequency: Array, outer_scale: float) -> Array:
    """Von Kármán's spectrum [m² m²] of the optical path difference, for r0 = 1 m at 500 nm.

    The phase's is 0.022896 r0^(-5/3) (f² + L0⁻²)^(-11/6), for the spatial frequency f [1/m] and the
    outer scale L0 [m] (Noll 1976, with an outer scale).
    """
    phase_power = 0.022896 * (frequency**2 + outer_scale**-2) ** (-11 / 6)
    return phase_power * path_per_radian(REFERENCE_WAVELENGTH) ** 2


def r0_from_seeing(seeing: float, wavelength: float) -> float:
    """The Fried parameter r0 = 0.976 λ / seeing [m], for a seeing [arcsec] at `wavelength` [m]."""
    return _SEEING_CONSTANT * wavelength / math.radians(seeing / 3600)


def line_of_sight_r0(r0: float, wavelength: float, zenith_angle: float) -> float:
    """The Fried parameter [m] at 500 nm and `zenith_angle` [deg], from that at zenith.

    It goes as λ^(6/5) airmass^(-3/5) (Roddier 1981), and is given at `wavelength` [m].
    """
    airmass = 1 / math.cos(math.radians(zenith_angle))
    return r0 * (REFERENCE_WAVELENGTH / wavelength) ** (6 / 5) * airmass ** (-3 / 5)


def mean_wind(weights: Sequence[float], speeds: Sequence[float]) -> float:
    """The 5/3 mean of the layers' speeds, in their unit."""
    moment = sum(weight * speed ** (5 / 3) for weight, speed in zip(weights, speeds, strict=True))
    return (moment / sum(weights)) ** (3 / 5)


def r0_from_integral(integral: float) -> float:
    """The Fried parameter (0.423 k² ∫ Cn² dh)^(-3/5) [m] at 500 nm (Roddier 1981).

    The `integral` is in m^(1/3).
    """
    return (0.423 * wavenumber(REFERENCE_WAVELENGTH) ** 2 * integral) ** (-3 / 5)


def variance_beyond(frequency: float, outer_scale: float) -> float:
    """The path's variance [m²] outside a square of ± `frequency` [1/m], for r0 = 1 m at 500 nm."""
    border = frequency / np.cos((np.arange(64) + 0.5) * np.pi / 256)
    beyond = path_spectrum(border, outer_scale) * (border**2 + outer_scale**-2)
    return float(2 * np.pi * 3 / 5 * beyond.mean())
