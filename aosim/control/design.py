"""Optimises each mode's controller on its open-loop spectrum.

`power` [mode, bin] is the variance in each bin of an even grid from zero to half the frame rate.
`noise` is the variance of one frame's measurement noise, in the same unit.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from aosim.arrays import Array
from aosim.control import transfer

#: Of the stability limit. The variance turns up before it for all but the slowest disturbances.
GAIN_MARGIN = 0.95

_GAIN_RANGE = 1e-3  # the lowest gain tried, over the highest
_FLOORS = 10.0 ** np.arange(-7, 1.1, 0.5)  # white variance added, over the mode's own
_MODES_AT_ONCE = 64


class Design(NamedTuple):
    """A filter per mode: `gains` [mode] and `coefficients` [tap, mode], and the gains [mode] of
    the integrator that closes the loop for it, if it needs one."""

    gains: Array
    coefficients: Array
    start_gains: Array | None = None


class _Residual:
    """The residual variance of some modes under given filters, against their gains."""

    def __init__(self, coefficients: Array, power: Array, noise: float, delay: float) -> None:
        frequency = np.linspace(0, 0.5, power.shape[1])
        forward = coefficients @ transfer.tap_responses(frequency, coefficients.shape[1])
        poles = 1 - forward * np.exp(-2j * np.pi * frequency)
        looped = forward * transfer.plant_response(frequency, delay)
        noise_power = np.full(len(frequency), noise / (len(frequency) - 1))
        noise_power[[0, -1]] /= 2
        self._passed = power * _squared(poles)
        self._noise = noise_power * _squared(forward * transfer.delay_response(frequency, delay))
        self._terms = _squared(poles), 2 * (poles * looped.conj()).real, _squared(looped)

    def __call__(self, gains: Array) -> Array:
        gain, (constant, linear, quadratic) = gains[:, None], self._terms
        closed = constant + gain * (linear + gain * quadratic)
        return ((self._passed + gain**2 * self._noise) / closed).sum(axis=1)


def _squared(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _best_gains(variance: Callable[[Array], Array], highest: Array) -> Array:
    """A golden-section search in the logarithm of each mode's gain, to about 0.5 %."""
    ratio = (math.sqrt(5) - 1) / 2
    near, far = np.log(highest), np.log(highest * _GAIN_RANGE)
    best = far + ratio * (near - far)
    least = variance(np.exp(best))
    for _ in range(14):
        trial = near + ratio * (far - near)
        value = variance(np.exp(trial))
        better = value < least
        # `near` stays the end of the bracket that is closer to the best point.
        near, far = np.where(better, best, trial), np.where(better, far, near)
        best, least = np.where(better, trial, best), np.minimum(value, least)
    return np.exp(best)


def _in_groups(design: Callable[[Array], tuple[Array, ...]], power: Array) -> list[Array]:
    """Design a few modes at a time, so that the work stays in the cache."""
    groups = [design(power[i : i + _MODES_AT_ONCE]) for i in range(0, len(power), _MODES_AT_ONCE)]
    return [np.concatenate(pieces) for pieces in zip(*groups, strict=True)]


def constant_integrator(modes: int, gain: float) -> Design:
    """The same gain for every mode. Zero leaves the loop open."""
    return Design(np.full(modes, gain), np.ones((1, modes)))


def design_integrator(power: Array, noise: float, delay: float) -> Design:
    """The gains that minimise each mode's residual variance."""
    highest = GAIN_MARGIN * transfer.integrator_gain_limit(delay)

    def optimise(group: Array) -> tuple[Array]:
        residual = _Residual(np.ones((1, 1)), group, noise, delay)
        return (_best_gains(residual, np.full(len(group), highest)),)

    return Design(_in_groups(optimise, power)[0], np.ones((1, len(power))))


def one_step_predictor(covariance: Array) -> Array:
    """Levinson's coefficients [mode, tap] from autocovariances [mode, lag 0 to taps]."""
    return np.array([linalg.solve_toeplitz(c[:-1], c[1:], check_finite=False) for c in covariance])


def design_predictor(
    power: Array, noise: float, delay: float, taps: int, gain: float | None = None
) -> Design:
    """The paper's linear predictor, with the white floor and gain that minimise the variance.

    With a given `gain` only the floor is chosen, and a mode that no floor makes stable gets NaN.
    """
    cosines = transfer.tap_responses(np.linspace(0, 0.5, power.shape[1]), taps + 1).real

    def optimise(group: Array) -> tuple[Array, Array]:
        covariance = group @ cosines.T
        least = np.full(len(group), np.inf)
        best_gains, best_filters = np.full(len(group), np.nan), np.zeros((len(group), taps))
        for floor in _FLOORS:
            whitened = covariance.copy()
            whitened[:, 0] += noise + floor * covariance[:, 0]
            filters = one_step_predictor(whitened)
            residual = _Residual(filters, group, noise, delay)
            highest = GAIN_MARGIN * np.minimum(transfer.gain_limit(filters, delay), 4)
            gains = _best_gains(residual, highest) if gain is None else np.full(len(group), gain)
            variance = np.where(gains <= highest, residual(gains), np.inf)
            better = variance < least
            least[better], best_gains[better] = variance[better], gains[better]
            best_filters[better] = filters[better]
        return best_gains, best_filters

    gains, filters = _in_groups(optimise, power)
    return Design(gains, filters.T, design_integrator(power, noise, delay).gains)
