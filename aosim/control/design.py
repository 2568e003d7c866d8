"""Optimises each mode's controller on its open-loop spectrum.

`power` [mode, bin] is the variance in each bin of an even grid from zero to half the frame rate.
`noise` is the variance of one frame's measurement noise, in the same unit.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from aosim.backends.cpu.residual_variance import residual_variance
from aosim.control import transfer
from aosim.loop.delay import Delay
from aosim.support.arrays import Array

#: Of the stability limit. Closer than this, the resonance is narrower than the spectrum's bins.
GAIN_MARGIN = 0.99
#: With a real sensor, whose gain is never known exactly and whose modes couple.
REAL_GAIN_MARGIN = 0.6

_GAIN_RANGE = 1e-3  # the lowest gain tried, over the highest
_HIGHEST_GAIN = 4.0  # only a filter with almost nothing to predict is stable beyond it
# The white variance added, over the mode's own, in decades.
_FLOORS = (-7, -6, -5, -4.5, -4, -3.5, -3, -2.5, -2, -1.5, -1, -0.5, 0, 1)
_FLOOR_STEPS = (-1 / 4, 1 / 4, -1 / 8, 1 / 8, -1 / 16, 1 / 16)
_MODES_AT_ONCE = 32  # so that the work stays in the cache


class Design(NamedTuple):
    """A filter per mode: `gains` [mode] and `coefficients` [tap, mode], and the gains [mode] of
    the ramped integrator that closes the loop for it, if it has one.

    A Wiener controller's coefficients are complex. Those of the mode (m, n, p) are for the spatial
    frequency (p m, p n), and its gains are 1.
    """

    gains: Array
    coefficients: Array
    start_gains: Array | None = None


class _Objective:
    """The residual variance of modes under given filters."""

    def __init__(self, bins: int, noise: float, delay: Delay, taps: int) -> None:
        frequency = np.linspace(0, 0.5, bins)
        self.responses = transfer.Responses(frequency, delay, taps)
        # Noise enters after the sensor's average, so only the delay shapes it.
        self._noise = noise / (bins - 1) * np.abs(transfer.delay_response(frequency, delay)) ** 2
        self._noise[[0, -1]] /= 2

    def variance(self, forward: Array, power: Array, gains: Array) -> Array:
        back = self.responses.back
        plant = self.responses.plant
        return residual_variance(forward, back, plant, power, self._noise, gains)

    def minimise(self, forward: Array, power: Array, highest: Array) -> tuple[Array, Array]:
        """Each mode's best gain to 0.4 %, and its variance.

        It scans and zooms, because a fast wind's peak gives the variance a second minimum.
        """
        modes = np.arange(len(power))
        steps = np.linspace(0, 1, 16)
        low = highest * _GAIN_RANGE
        high = highest
        for _ in range(3):
            gains = low[:, None] * (high / low)[:, None] ** steps
            variance = self.variance(forward, power, gains)
            best = variance.argmin(axis=1)
            low, high = (gains[modes, np.clip(best + s, 0, len(steps) - 1)] for s in (-1, 1))
        return gains[modes, best], variance[modes, best]


def _groups(modes: int) -> list[slice]:
    return [slice(start, start + _MODES_AT_ONCE) for start in range(0, modes, _MODES_AT_ONCE)]


def constant_integrator(modes: int, gain: float, leak: float = 0.0) -> Design:
    """The same gain for every mode, from the first frame. Zero leaves the loop open.

    Its request is (1 - leak) × the last one + gain × measurement.
    """
    return Design(np.full(modes, gain / (1 - leak)), np.full((1, modes), 1.0 - leak))


def design_integrator(
    power: Array, noise: float, delay: Delay, margin: float = GAIN_MARGIN
) -> Design:
    """The gains that minimise each mode's residual variance, within `margin` of the limit.

    That is Σ power |ETF|² + noise |NTF|² (Gendron & Léna 1994), with the `delay` in frames.
    """
    objective = _Objective(power.shape[1], noise, delay, taps=1)
    gains = np.full(len(power), margin * transfer.integrator_gain_limit(delay))
    for group in _groups(len(power)):
        forward = np.ones(power[group].shape, np.complex128)
        gains[group], _ = objective.minimise(forward, power[group], gains[group])
    return Design(gains, np.ones((1, len(power))), gains)


def one_step_predictor(covariance: Array) -> Array:
    """The Yule-Walker coefficients [mode, tap] from autocovariances [mode, lag 0 to taps]."""
    lags = linalg.toeplitz(np.arange(covariance.shape[1] - 1))
    return np.linalg.solve(covariance[:, lags], covariance[:, 1:, None])[..., 0]


def design_predictor(
    power: Array,
    noise: float,
    delay: Delay,
    taps: int,
    gain: float | None = None,
    margin: float = GAIN_MARGIN,
) -> Design:
    """The paper's linear predictor, with the white floor and gain that minimise the variance.

    With a given `gain` only the floor is chosen, and a mode that no floor makes stable gets NaN.
    """
    modes, bins = power.shape
    objective = _Objective(bins, noise, delay, taps)
    covariance = power @ np.cos(np.outer(np.linspace(0, np.pi, bins), np.arange(taps + 1)))
    best_gains = np.full(modes, np.nan)
    best_filters = np.zeros((modes, taps))
    best_floors = np.zeros(modes)
    least = np.full(modes, np.inf)

    def consider(group: slice, floors: Array) -> None:
        whitened = covariance[group].copy()
        whitened[:, 0] += noise + 10**floors * whitened[:, 0]
        filters = one_step_predictor(whitened)
        forward = objective.responses.forward(filters)
        highest = np.minimum(margin * transfer.gain_limit(filters, delay), _HIGHEST_GAIN)
        if gain is None:
            gains, variance = objective.minimise(forward, power[group], highest)
        else:
            gains = np.full(len(filters), gain)
            variance = objective.variance(forward, power[group], gains[:, None])[:, 0]
            variance[gains > highest] = np.inf
        better = variance < least[group]
        least[group][better] = variance[better]
        best_gains[group][better] = gains[better]
        best_floors[group][better] = floors[better]
        best_filters[group][better] = filters[better]

    for group in _groups(modes):
        for floor in _FLOORS:
            consider(group, np.full_like(least[group], floor))
        # The best floor is often the last before the stable gain collapses, so close in on it.
        for step in _FLOOR_STEPS:
            consider(group, best_floors[group] + step)
    return Design(best_gains, best_filters.T, design_integrator(power, noise, delay, margin).gains)
