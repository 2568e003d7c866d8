"""A speckle's intensity statistics in closed form.

Its field is Gaussian, so the intensity's autocovariance is |⟨E E*⟩|² + |⟨E E⟩|² at each lag.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft

from aosim.analysis import legendre
from aosim.analysis.analyzer import SPECTRUM_FRAMES
from aosim.analysis.lifetime import LifetimeEstimate
from aosim.model import binning
from aosim.model.field import FieldModel
from aosim.model.views import FieldSpectra
from aosim.optics.aperture import airy_field
from aosim.support.arrays import Array
from aosim.support.units import wavenumber


class Response(NamedTuple):
    """Each [point, bin]'s complex transfer functions."""

    error: Array
    noise: Array


def with_white(
    field: FieldSpectra, points: Array, obscuration: float, transfer: Array, variance: Array | float
) -> FieldSpectra:
    """The spectra with a white signal on the mirror's modes added, through a `transfer` function.

    Its `variance` [m²] is on one mode, for each point or for all.
    """
    if not np.any(variance):
        return field
    # It is white over the pupil but has no piston, which matters only beside the star.
    radius = np.hypot(*points.T)[:, None]
    level = np.reshape(variance, (-1, 1)) / transfer.shape[1]
    piston = airy_field(radius, obscuration) ** 2
    paired = (airy_field(2 * radius, obscuration) - piston) * level * transfer
    return field._replace(
        power=field.power + (1 - piston) * level * (transfer.real**2 + transfer.imag**2),
        pseudo=field.pseudo + paired * binning.mirrored(transfer),
    )


def intensity_power(field: FieldSpectra, kept: Array | None = None) -> Array:
    """The intensity's variance [m⁴] in each [point, bin], about its mean over time.

    `kept` [point, lag] is the share of its autocovariance that a band leaves.
    """
    covariance = fft.rfft(field.power)
    squares = covariance.real**2 + covariance.imag**2 + fft.rfft(field.pseudo.real).real ** 2
    if np.iscomplexobj(field.pseudo):
        squares += fft.rfft(field.pseudo.imag).real ** 2
    power = fft.irfft(squares if kept is None else squares * kept)
    if field.still.any():  # what stands still pins the speckles
        pinned = field.still[:, None] * (field.power + binning.mirrored(field.power))
        pinned += 2 * (field.still_pseudo[:, None].conj() * field.pseudo).real
        power += pinned if kept is None else pinned * kept[:, :1]
    return power.clip(0, None)


@functools.lru_cache(maxsize=4)
def _averaging(bins: int, levels: int) -> Array:
    """The matrix from the bins' power to the variance of means of 1, 2, 4 … frames."""
    return 2 * bins * legendre.averaging_weights(fft.rfftfreq(bins), 2.0 ** np.arange(levels), 1)


class ClosedForm:
    """The statistics of some points, as a record of `frames` frames would show them.

    `star` is the unaberrated field at each point, relative to its peak.
    """

    def __init__(self, model: FieldModel, wavelength: float, star: Array, frames: int) -> None:
        count = len(star)
        rate = model.rate
        self._model = model
        self._star = star
        self._scale = wavenumber(wavelength) ** 2
        levels = (frames // 4).bit_length()
        self._exposure = 2.0 ** np.arange(levels) / rate
        self._averaging = _averaging(model.bins, levels)
        self._mean, self._variance, self._zero_power = np.zeros((3, count))
        self._psd = np.zeros((SPECTRUM_FRAMES // 2 + 1, count), np.float32)
        self._variance_of_mean = np.zeros((len(self._exposure), count))

    def add(self, indices: slice, residual: FieldSpectra, kept: Array | None = None) -> None:
        """Take the `residual` field's spectra at the points with these `indices`.

        `kept` is as in `intensity_power`.
        """
        bins = self._model.bins
        rate = self._model.rate
        # A path enters the field times i, so beside it the star's own field is imaginary.
        star = self._star[indices] ** 2 / self._scale
        field = residual._replace(
            still=residual.still + star, still_pseudo=residual.still_pseudo - star
        )
        power = intensity_power(field, kept) * self._scale**2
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
