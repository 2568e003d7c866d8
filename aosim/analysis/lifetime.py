"""The lifetime τ, defined by var(mean over t) = σ² τ / t for t ≫ τ, and what goes with it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from aosim.analysis import bandwidth
from aosim.analysis.analyzer import Sums
from aosim.analysis.spectra import hann
from aosim.arrays import Array

_FEWEST_LIFETIMES = 50


@dataclass(frozen=True, eq=False)
class LifetimeEstimate:
    """Statistics of each pixel. Maps have the shape of one frame."""

    mean: Array
    variance: Array
    lifetime: Array  #: s; zero where the pixel never changes
    error: Array  #: s, one standard deviation of `lifetime`
    frequency: Array  #: Hz
    psd: Array  #: [frequency, ...], per Hz and one-sided; its trapezoidal integral is the variance
    exposure: Array  #: s
    variance_of_mean: Array  #: [exposure, ...], measured directly
    warnings: tuple[str, ...]
    noise_variance: Array | None = None  #: of the white noise, if it was taken out of the rest
    rejected_samples: int = 0  #: of a camera's blank or saturated frames and cosmic rays

    @property
    def median_lifetime(self) -> float:
        """The median lifetime [s] over the pixels that vary."""
        varying = self.lifetime[(self.variance > 0) & ~np.isnan(self.lifetime)]
        return float(np.median(varying)) if varying.size else 0.0


def estimate_lifetime(
    sums: Sums, rate: float, shape: tuple[int, ...], unit: float = 1.0, dark: int = 0
) -> LifetimeEstimate:
    """The lifetimes and spectra of finished `sums` at `rate` [Hz], in multiples of `unit`.

    τ is the two-sided PSD at zero frequency over the variance.

    `dark` series are constant by design, and earn no warning.
    """
    scale = 1 / (sums.runs * unit**2)
    variances, power = sums.variances * scale, sums.cosine_power * scale
    varying = variances[0] > 0
    zero_power, count = np.zeros(len(varying)), np.ones(len(varying))
    shared = np.inf
    if varying.any():
        live = power[:, varying], variances[0, varying], sums.frames
        shared = bandwidth.shared_count(live[0], np.median(bandwidth.own_counts(*live, np.inf)))
        count[varying] = bandwidth.own_counts(*live, shared)
        zero_power = bandwidth.running_mean(power.cumsum(axis=0), count)
        zero_power[varying] /= bandwidth.exponential_droop(
            zero_power[varying] / live[1], count[varying], sums.frames
        )

    # Taking each record about its own mean hid the variance of that mean; put it back.
    levels = np.arange(len(variances))
    variances += zero_power / (sums.frames >> levels << levels)[:, None]
    length = 2 * (len(sums.spectrum) - 1)
    leakage = np.abs(fft.rfft(hann(min(length, sums.frames)), length)) ** 2
    psd = np.outer(leakage, zero_power / sums.frames)
    psd += sums.spectrum * scale
    psd *= 2 / rate

    lifetime = zero_power / np.where(varying, variances[0], 1)
    error = lifetime * np.sqrt(2 / (count * sums.runs))  # a mean of squared normal values
    return LifetimeEstimate(
        mean=(sums.mean / (sums.runs * unit)).reshape(shape),
        variance=variances[0].reshape(shape),
        lifetime=lifetime.reshape(shape) / rate,
        error=error.reshape(shape) / rate,
        frequency=fft.rfftfreq(length, 1 / rate),
        psd=psd.reshape(-1, *shape),
        exposure=2.0**levels / rate,
        variance_of_mean=variances.reshape(-1, *shape),
        warnings=_doubts(lifetime, sums.frames, rate, shared, int((~varying).sum()) - dark),
    )


def _doubts(
    lifetime: Array, frames: int, rate: float, shared_count: float, constant: int
) -> tuple[str, ...]:
    doubts = []
    start = f"{frames / rate:.3g} s of data is too short"
    if slow := int((lifetime * _FEWEST_LIFETIMES > frames).sum()):
        doubts.append(
            f"{start} for {slow} of {lifetime.size} pixels: it spans fewer than "
            f"{_FEWEST_LIFETIMES} of their lifetimes, which are then unreliable. Use a longer "
            f"record, of {300 * lifetime.max() / rate:.3g} s or more."
        )
    elif shared_count < 0.7 * bandwidth.FEWEST_COSINES:
        doubts.append(
            f"{start} for the slowest changes: the spectrum is still rising at its lowest "
            "frequency, so the lifetimes are lower limits. Use a longer record."
        )
    if constant > 0:
        doubts.append(
            f"{constant} of {lifetime.size} pixels are constant and have no lifetime; "
            "it is given as zero."
        )
    return tuple(doubts)
