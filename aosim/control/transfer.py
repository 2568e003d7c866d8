"""Transfer functions of the sampled loop. Frequencies are in cycles per frame."""

import math

import numpy as np

from aosim.arrays import Array


def delay_response(frequency: Array, delay: float) -> Array:
    """From a request to the mirror: delay + 1/2 frames, shared linearly where that is fractional."""
    lag, late_share = divmod(delay + 0.5, 1)
    back = np.exp(-2j * np.pi * frequency)
    return back ** int(lag) * (1 - late_share + late_share * back)


def plant_response(frequency: Array, delay: float) -> Array:
    """From a request to the measurement, which averages two frames."""
    return delay_response(frequency, delay) * (1 + np.exp(-2j * np.pi * frequency)) / 2


def tap_responses(frequency: Array, taps: int) -> Array:
    """z⁻ʲ as [tap, frequency]."""
    return np.exp(-2j * np.pi * np.outer(np.arange(taps), frequency))


def nyquist_grid(points: int) -> Array:
    """An even grid, with a logarithmic one near zero, where a predictor's poles crowd."""
    even = np.linspace(0, 0.5, points + 1)
    return np.concatenate([np.geomspace(1e-6, even[16], 128, endpoint=False), even[16:]])


def gain_limit(coefficients: Array, delay: float) -> Array:
    """For each row of filter coefficients, the gain below which every gain is stable.

    That is 1 / |L| where the Nyquist curve L crosses the negative axis farthest out.
    """
    frequency = nyquist_grid(max(2048, 128 * math.ceil(delay)))
    taps = tap_responses(frequency, coefficients.shape[1])
    plant, back = plant_response(frequency, delay), np.exp(-2j * np.pi * frequency)
    # 1 / L is smooth even where L has a sharp resonance, so it is the one to interpolate.
    inverse = (1 / (coefficients @ taps)[:, :-1] - back[:-1]) / plant[:-1]
    row, before = np.nonzero(np.diff(np.signbit(inverse.imag), axis=1))
    low, high = inverse[row, before], inverse[row, before + 1]
    crossing = -(low.real + (high.real - low.real) * low.imag / (low.imag - high.imag))
    limit = np.full(len(coefficients), np.inf)
    np.minimum.at(limit, row[crossing > 0], crossing[crossing > 0])
    return limit


def integrator_gain_limit(delay: float) -> float:
    """The gain at which an integrator with this delay [frames] turns unstable."""
    return float(gain_limit(np.ones((1, 1)), delay)[0])


def start_frames(delay: float) -> int:
    """How long an integrator holds the loop before a predictor takes over."""
    return round(80 * (delay + 1))
