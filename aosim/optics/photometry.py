"""How many photons a star gives, and the noise that they leave in a measurement."""

import math

from aosim.support.arrays import Array
from aosim.support.units import path_per_radian, wavenumber

#: Photons per second and square metre from a star of magnitude 0, as in Males et al. (2021).
ZERO_POINT = 1.778e9


def photon_rate(magnitude: float, zero_point: float, area: float) -> float:
    """The photons per second from a star on an `area` [m²]. The magnitude -inf gives infinity.

    `zero_point` is the flux [photons/(s m²)] at magnitude 0.
    """
    return zero_point * 10 ** (-0.4 * magnitude) * area


def photon_noise_rms(beta: float, photons: float, wavelength: float) -> float:
    """The rms error [m of path] of one mode that is measured with so many `photons`.

    It is β / √photons radians at the sensor's `wavelength` [m] (Guyon 2005).
    """
    radians = beta / math.sqrt(photons)
    return radians * path_per_radian(wavelength)


def collected_light(log_amplitude: Array, wavelength: float) -> Array:
    """A twinkling star's light over its mean, 1 + 2 χ, for the pupil's mean `log_amplitude` χ.

    That is given times λ / 2π, in metres. Rytov's approximation is of the first order, as this is.
    """
    return (1 + 2 * wavenumber(wavelength) * log_amplitude).clip(0, None)


def peak_photon_rate(rate: float, bandwidth: float, strehl: float, open_fraction: float) -> float:
    """The photons per second and (λ/D)² at the peak of a star's image, without a coronagraph.

    `rate` is all the star's photons per second, and `open_fraction` the share of the telescope's
    disc that collects them. A peak goes as 1 / λ², and this is its mean over a band whose width is
    the share `bandwidth` of its wavelength.
    """
    flux = rate / (1 - bandwidth**2 / 4)
    return flux * strehl * math.pi / 4 * open_fraction
