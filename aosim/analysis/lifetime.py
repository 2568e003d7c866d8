"""The lifetime τ, defined by var(mean over t) = σ² τ / t for t ≫ τ, and what goes with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import fft

from aosim.analysis import agreement, bandwidth
from aosim.analysis.analyzer import Sums
from aosim.analysis.spectra import hann
from aosim.support import figures
from aosim.support.arrays import Array
from aosim.support.notebook import html_form

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_LIFETIMES = 50


@dataclass(frozen=True, eq=False)
class LifetimeEstimate:
    """The statistics of each pixel of a series of images. Maps have the shape of one frame.

    Attributes:
        mean: A map, in the images' own unit.
        variance: A map of one frame's variance, in that unit squared.
        lifetime: A map, in seconds. It is zero where the pixel never changes.
        error: A map of the lifetime's standard deviation, in seconds.
        frequency: [frequency], in Hz.
        psd: [frequency, ...], per Hz and one-sided. Its trapezoidal integral is the variance.
        exposure: [exposure], in seconds.
        variance_of_mean: [exposure, ...], measured directly.
        warnings: Reasons to doubt it, as sentences.
        noise_variance: A map of the white noise's variance, if that was taken out of the rest.
        rejected_samples: How many were blank, saturated or hit by a cosmic ray.
        shortfall: How far the lifetimes may be too low because the record is short, as a logarithm.
    """

    mean: Array
    variance: Array
    lifetime: Array
    error: Array
    frequency: Array
    psd: Array
    exposure: Array
    variance_of_mean: Array
    warnings: tuple[str, ...]
    noise_variance: Array | None = None
    rejected_samples: int = 0
    shortfall: float = 0.0

    @property
    def median_lifetime(self) -> float:
        """The median lifetime [s] over the pixels that vary."""
        varying = self.lifetime[(self.variance > 0) & ~np.isnan(self.lifetime)]
        return float(np.median(varying)) if varying.size else 0.0

    def _panels(self) -> list[figures.Image | figures.Plot]:
        """Its maps if it is of images, and the mean spectrum and averaging of its pixels."""
        known = np.isfinite(self.mean)
        plots = series_plots([("", self, known)], "unit")
        if self.mean.ndim != 2:
            return [*plots]
        extent = -0.5, known.shape[1] - 0.5, -0.5, known.shape[0] - 0.5
        mean = figures.Map("Mean", self.mean, extent, known)
        lifetime = figures.Map("Lifetime (ms)", 1e3 * self.lifetime, extent, known)
        scale = "log" if 0 < 10 * np.nanmin(self.mean) < np.nanmax(self.mean) else "linear"
        images = (
            figures.Image(mean, "pixels", "inferno", scale),
            figures.Image(lifetime, "pixels", "viridis"),
        )
        return [*images, *plots]

    def plot(self) -> "Figure":
        """A Matplotlib figure of the maps, the mean PSD and the variance of the mean."""
        return figures.open_figure(self._panels())

    def _repr_html_(self) -> str:
        row = str(self.lifetime.size), median_as_text(self)
        picture = figures.plot_figure(self._panels()[:2])
        return html_form(("Pixels", "Median lifetime (ms)"), [row], self.warnings, picture)


def median_as_text(estimate: LifetimeEstimate) -> str:
    """The median lifetime in ms, with the error that it has if the pixels vary independently."""
    varying = (estimate.variance > 0) & (estimate.lifetime > 0)
    lifetimes = estimate.lifetime[varying]
    error = agreement.median_lifetime_error(
        lifetimes, estimate.error[varying] / lifetimes, 1, estimate.shortfall
    )
    return f"{1e3 * estimate.median_lifetime:.4g} ± {1e3 * error:.2g}"


def series_plots(sources: Sequence[tuple[str, Any, Array]], unit: str) -> list[figures.Plot]:
    """The PSD and the variance of the mean, for each label, estimate or case, and region of it."""
    spectra = []
    averaging = []
    for group, (label, source, region) in enumerate(sources):
        psd = source.psd[:, region].mean(axis=1)
        spectra.append(figures.Curve(label, source.frequency[1:], psd[1:], group))
        measured = source.variance_of_mean[:, region].mean(axis=1)
        law = np.nan_to_num(source.variance * source.lifetime)[region].mean() / source.exposure
        averaging.append(figures.Curve(label, source.exposure, measured, group))
        shown = law <= 1.5 * measured[0]
        averaging.append(figures.Curve("", source.exposure[shown], law[shown], group, "dashed"))
    return [
        figures.Plot("Frequency (Hz)", f"Intensity PSD ({unit}² / Hz)", spectra),
        figures.Plot("Exposure time (s)", f"Variance of the mean ({unit}²)", averaging),
    ]


def estimate_lifetime(
    sums: Sums, rate: float, shape: tuple[int, ...], unit: float = 1.0, dark: int = 0
) -> LifetimeEstimate:
    """The lifetimes and spectra of finished `sums` at `rate` [Hz], in multiples of `unit`.

    τ is the two-sided PSD at zero frequency over the variance.

    `dark` series are constant by design, and earn no warning.
    """
    scale = 1 / (sums.runs * unit**2)
    variances = sums.variances * scale
    power = sums.cosine_power * scale
    varying = variances[0] > 0
    zero_power = np.zeros(len(varying))
    count = np.ones(len(varying))
    shared = np.inf
    shortfall = 0.0
    if varying.any():
        live = power[:, varying], variances[0, varying], sums.frames
        shared = bandwidth.shared_count(live[0], np.median(bandwidth.own_counts(*live, np.inf)))
        count[varying] = bandwidth.own_counts(*live, shared)
        shortfall = bandwidth.shortfall(live[0], np.median(count[varying]), shared)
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
        warnings=_warnings(lifetime, sums.frames, rate, shared, int((~varying).sum()) - dark),
        shortfall=shortfall,
    )


def _warnings(
    lifetime: Array, frames: int, rate: float, shared_count: float, constant: int
) -> tuple[str, ...]:
    warnings = []
    start = f"{frames / rate:.3g} s of data is too short"
    slow = int((lifetime * _FEWEST_LIFETIMES > frames).sum())
    if slow:
        warnings.append(
            f"{start} for {slow} of {lifetime.size} pixels: it spans fewer than "
            f"{_FEWEST_LIFETIMES} of their lifetimes, which are then unreliable. Use a longer "
            f"record, of {300 * lifetime.max() / rate:.3g} s or more."
        )
    elif shared_count < 0.7 * bandwidth.FEWEST_COSINES:
        warnings.append(
            f"{start} for the slowest changes: the spectrum is still rising at its lowest "
            "frequency, so the lifetimes are lower limits. Use a longer record."
        )
    if constant > 0:
        warnings.append(
            f"{constant} of {lifetime.size} pixels are constant and have no lifetime; "
            "it is given as zero."
        )
    return tuple(warnings)
