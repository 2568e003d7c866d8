"""A speckle's intensity statistics in closed form.

Its field is Gaussian, so the intensity's autocovariance is |⟨E E*⟩|² + |⟨E E⟩|² at each lag.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from aosim.analysis import legendre
from aosim.analysis.analyzer import SPECTRUM_FRAMES
from aosim.analysis.lifetime import LifetimeEstimate
from aosim.arrays import Array
from aosim.model import binning
from aosim.model.field import FieldModel, FieldSpectra
from aosim.optics.aperture import airy_field


class Response(NamedTuple):
    """Each [point, bin]'s complex transfer functions, from zero to half the rate if they are
    those of real filters, and otherwise on the whole grid."""

    error: Array
    noise: Array


def corrected(
    field: FieldSpectra,
    points: Array,
    obscuration: float,
    response: Response,
    noise: float,
    dither: Array,
) -> FieldSpectra:
    """The spectra behind the mirror. `noise` and each point's `dither` [m²] are on one mode."""
    bins = field.power.shape[1]
    passed, added = (x.real**2 + x.imag**2 for x in response)
    if is_real := passed.shape[1] < bins:
        passed, added = binning.two_sided(passed), binning.two_sided(added)
    paired: tuple[Array, ...] = passed, added
    if not is_real:
        paired = tuple(x * binning.mirrored(x) for x in response)
    white, white_pseudo = (
        y * (noise / bins) + (x * (dither[:, None] / bins) if dither.any() else 0)
        for x, y in ((passed, added), paired)
    )
    # Both are white over the pupil but have no piston, which matters only beside the star.
    radius = np.hypot(*points.T)[:, None]
    piston = airy_field(radius, obscuration) ** 2
    return FieldSpectra(
        field.power * passed + (1 - piston) * white,
        field.pseudo * paired[0] + (airy_field(2 * radius, obscuration) - piston) * white_pseudo,
        field.still * passed[:, 0],
        field.still_pseudo * paired[0][:, 0],
    )


def intensity_power(field: FieldSpectra) -> Array:
    """The intensity's variance [m⁴] in each [point, bin], about its mean over time."""
    covariance = fft.rfft(field.power)
    squares = covariance.real**2 + covariance.imag**2 + fft.rfft(field.pseudo.real).real ** 2
    if np.iscomplexobj(field.pseudo):
        squares += fft.rfft(field.pseudo.imag).real ** 2
    power = fft.irfft(squares)
    if field.still.any():  # what stands still pins the speckles
        power += field.still[:, None] * (field.power + binning.mirrored(field.power))
        power += 2 * (field.still_pseudo[:, None].conj() * field.pseudo).real
    return power.clip(0, None)


@functools.lru_cache(maxsize=4)
def _averaging(bins: int, levels: int) -> Array:
    """From the power in each bin up to half the rate, to the variance of means of 1, 2, 4 …
    frames."""
    return 2 * bins * legendre.averaging_weights(fft.rfftfreq(bins), 2.0 ** np.arange(levels), 1)


class ClosedForm:
    """The statistics of some points, as a record of `frames` frames would show them.

    `star` is the unaberrated field at each point, relative to its peak.
    """

    def __init__(self, model: FieldModel, wavelength: float, star: Array, frames: int) -> None:
        count, rate = len(star), model.rate
        self._model, self._star = model, star
        self._scale = (2 * math.pi / wavelength) ** 2
        levels = (frames // 4).bit_length()
        self._exposure = 2.0 ** np.arange(levels) / rate
        self._averaging = _averaging(model.bins, levels)
        self._mean, self._variance, self._zero_power = np.zeros((3, count))
        self._psd = np.zeros((SPECTRUM_FRAMES // 2 + 1, count), np.float32)
        self._variance_of_mean = np.zeros((len(self._exposure), count))

    def add(self, indices: slice, residual: FieldSpectra) -> None:
        """Take the `residual` field's spectra at the points with these `indices`."""
        bins, rate = self._model.bins, self._model.rate
        # A path enters the field times i, so beside it the star's own field is imaginary.
        star = self._star[indices] ** 2 / self._scale
        field = residual._replace(
            still=residual.still + star, still_pseudo=residual.still_pseudo - star
        )
        power = intensity_power(field) * self._scale**2
        self._mean[indices] = (field.power.sum(axis=1) + field.still) * self._scale
        self._variance[indices] = power.sum(axis=1)
        self._zero_power[indices] = power[:, 0] * bins / rate
        self._psd[:, indices] = binning.one_sided_density(power, SPECTRUM_FRAMES, rate).T
        self._variance_of_mean[:, indices] = self._averaging @ power[:, : bins // 2 + 1].T

    def finish(self) -> LifetimeEstimate:
        """The statistics of all the points."""
        return LifetimeEstimate(
            mean=self._mean,
            variance=self._variance,
            lifetime=self._zero_power / np.where(self._variance > 0, self._variance, 1),
            error=np.zeros(len(self._mean)),
            frequency=fft.rfftfreq(SPECTRUM_FRAMES, 1 / self._model.rate),
            psd=self._psd,
            exposure=self._exposure,
            variance_of_mean=self._variance_of_mean,
            warnings=(),
        )
