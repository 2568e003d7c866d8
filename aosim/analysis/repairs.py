"""Corrects an estimate for missing samples and for a detector's white noise."""

import dataclasses

import numpy as np
from scipy import fft

from aosim.analysis.analyzer import slow_cosines
from aosim.analysis.lifetime import LifetimeEstimate
from aosim.support.arrays import Array

_LEAST_PAIRS = 0.01  # the share of samples with a partner at some lag, below which it is unknown
_SERIES_AT_ONCE = 4096
#: Of the speckles' spectrum above a quarter of the rate, over its mean.
_MOST_REACH = 0.1
_TOO_BRIEF = (
    "No two frames are {:.3g} s apart, and the speckles have not died away by then, so the "
    "lifetimes are lower limits. Record longer stretches without a gap."
)
_TOO_FAST = (
    "The speckles change almost as fast as the frames come, so they cannot be told well from white "
    "noise, and the lifetimes may be far off. Compare them with those without removing it."
)


def cosine_coverage(presence: Array) -> Array:
    """The power [cosine, pattern] that gaps leave in each slow cosine, over the share of samples.

    `presence` [bin, pattern] is the share of each of the analyzer's bins that has samples. A long
    gap takes more from some cosines than from others, and so does removing the mean of the rest.
    """
    cosines = slow_cosines(len(presence))
    total = np.maximum(presence.sum(axis=0), 1e-9)
    power = cosines**2 @ presence - (cosines @ presence) ** 2 / total
    return np.maximum(power * len(presence) / total, 0.05)


def without_gaps(
    filled: LifetimeEstimate, presence: Array, which: Array, kept: Array, rate: float, count: int
) -> LifetimeEstimate:
    """An estimate corrected for its missing samples.

    `filled` is of flat series whose missing samples were set to their mean.

    That multiplies the autocovariance at each lag by the share of pairs that are both present.
    `presence` [bin, pattern] are spectra about zero of series that are 1 where a sample is, and the
    first has no gaps. `which` is each series' pattern, and `kept` its share of the `count` samples.
    """
    length = 2 * (len(presence) - 1)
    overlap = fft.irfft(presence, axis=0)
    all_pairs = (overlap / overlap[:, :1]).clip(0, None)
    of_the_mean = filled.lifetime * filled.variance * rate / count
    lags = np.minimum(np.arange(length), length - np.arange(length))
    near = lags < length // 4
    frames = np.append(filled.exposure * rate, np.inf)[:, None]
    shares = near * (1 - lags / frames).clip(0, None)  # of each lag, in the variance of a mean
    psd = np.empty_like(filled.psd)
    extra = np.empty((len(frames), len(which)))
    level = np.empty(len(which))
    for start in range(0, len(which), _SERIES_AT_ONCE):
        some = slice(start, start + _SERIES_AT_ONCE)
        pairs = all_pairs[:, which[some]]
        pairs *= kept[some] / pairs[0]  # a window weighs the gaps, and the variance does not
        covariance = fft.irfft(filled.psd[:, some], axis=0) * (rate / 2)
        covariance *= filled.variance[some] / np.maximum(covariance[0], 1e-300)
        # Far lags have a steady share of pairs, so only the near ones need weights of their own.
        level[some] = np.maximum(pairs[near & (lags >= length // 8)].mean(axis=0), _LEAST_PAIRS)
        # The mean's own variance was put back evenly, but was lost only where there are pairs.
        covariance += overlap[:, :1] / overlap[0, 0] * of_the_mean[some] * (pairs / level[some] - 1)
        pairs = np.maximum(pairs, _LEAST_PAIRS)
        psd[:, some] = fft.rfft(covariance / pairs, axis=0).real * (2 / rate)
        extra[:, some] = shares @ (covariance * (1 - level[some] / pairs))
    variance = filled.variance / kept
    scale = 1 / (level * np.maximum(filled.variance / kept, 1e-300))
    lifetime = (filled.lifetime * filled.variance - extra[-1] / rate).clip(0, None) * scale
    unknown = lags[near & (all_pairs[:, 1] < _LEAST_PAIRS)].min(initial=count) / rate
    is_cut = unknown < min(count / rate, 1.5 * np.median(lifetime))
    return dataclasses.replace(
        filled,
        warnings=(*filled.warnings, _TOO_BRIEF.format(unknown)) if is_cut else filled.warnings,
        variance=variance,
        lifetime=lifetime,
        error=filled.error * filled.variance * scale,
        psd=psd,
        variance_of_mean=(filled.variance_of_mean - extra[:-1] / frames[:-1]).clip(0, None) / level,
    )


def without_noise(noisy: LifetimeEstimate, rate: float, samples: Array) -> LifetimeEstimate:
    """An estimate with a detector's white noise taken out.

    Of flat series of that many `samples` each. Those that are all noise get NaN for a lifetime.

    The noise is the level of the spectrum's top quarter, less the speckles' own tail there. An
    AR(1) series has the tail σ² / τ / sin²(π f / rate) and a smooth one has none, so the share of
    that tail is fitted to all the series together, beside a term for a steeper fall.
    """
    upper = noisy.frequency >= rate / 4
    frequency = noisy.frequency[upper] / rate
    levels = noisy.psd[upper] * (rate / 2)
    tail = np.sin(np.pi * frequency) ** -2
    top = frequency >= 3 / 8
    floor = np.maximum(levels[top].mean(axis=0), 1e-300)
    weights = np.linalg.pinv((tail[:, None] - 1) ** np.array([0, 1, 2]))[1]
    above = (noisy.variance - floor).clip(0, None)
    zero_power = noisy.lifetime * rate * noisy.variance - floor
    # σ² / τ, solved for from the variance and the power at zero that are above the floor.
    tails = above * (above / np.maximum(zero_power - 2 * above, above + 1e-300))
    total = max(float((tails / floor).sum()), 1e-100)
    fitted = float((weights @ levels / floor).sum()) / total
    uncertainty = (
        (weights @ weights) * 4 * len(tail) * np.mean(1 / samples) * len(floor) / total / total
    )
    # Few series say little, and then it leans to the middle of its range.
    cusp = np.clip(0.5 + (fitted - 0.5) / (1 + 4 * uncertainty), 0, 1)
    noise = (floor - cusp * tails * tail[top].mean()).clip(0, noisy.variance)
    variance = noisy.variance - noise
    scatter = floor * np.sqrt(8 / samples)
    reach = (levels[~top].mean(axis=0) - floor) / np.maximum(above, 1e-300)
    is_seen = (above > 4 * scatter) | (noisy.variance == 0)
    signal = np.where(is_seen, np.maximum(variance, 1e-300), np.nan)
    lifetime = (noisy.lifetime * noisy.variance - noise / rate).clip(0, None) / signal
    is_too_fast = is_seen.any() and np.median(reach[is_seen]) > _MOST_REACH
    return dataclasses.replace(
        noisy,
        variance=variance,
        noise_variance=noise,
        warnings=(*noisy.warnings, _TOO_FAST) if is_too_fast else noisy.warnings,
        lifetime=lifetime,
        error=np.hypot(noisy.error * noisy.variance, lifetime * scatter) / signal,
        psd=noisy.psd - noise * (2 / rate),
        variance_of_mean=(noisy.variance_of_mean - noise / (rate * noisy.exposure[:, None])).clip(
            0, None
        ),
    )
