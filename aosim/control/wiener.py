"""Designs the Wiener controller: a complex filter for each spatial frequency.

The filter takes the pseudo-open-loop measurements, and gives the request. `power` [frequency, bin]
is the turbulence's variance in each bin of a two-sided grid, in the order of an FFT. `noise` is the
variance of one frame's measurement noise, in the same unit.
"""

import numpy as np
from scipy import fft, linalg

from aosim.arrays import Array
from aosim.control.transfer import delay_response
from aosim.loop.delay import Delay

#: The most that the path from the turbulence to the mirror may amplify any frequency. An error in
#: the sensor's gain feeds that path back, so below 1 / this it cannot make the loop unstable.
HIGHEST_RESPONSE = 4.0

_LOWEST_FLOOR, _FLOOR_STEP = 1e-9, 3.0  # of the white variance added, over the frequency's own
_REWEIGHTINGS, _DAMPING = 12, 0.4
_AT_ONCE = 16  # frequencies, so that the work stays in the cache


class _Problem:
    def __init__(self, bins: int, delay: Delay, taps: int) -> None:
        frequency = fft.fftfreq(bins)
        self._bins, self._taps = bins, taps
        self._delay_power = np.abs(delay_response(frequency, delay)) ** 2
        self._plant = delay_response(frequency, delay) * (1 + np.exp(-2j * np.pi * frequency)) / 2
        self._lags = linalg.toeplitz(np.arange(taps), -np.arange(taps))

    def solve(self, power: Array, noise: Array, weight: Array | float) -> Array:
        """The filters [frequency, tap] that minimise the weighted residual."""
        seen = weight * (power * np.abs(self._plant) ** 2 + noise * self._delay_power)
        covariance = fft.ihfft(seen)[:, : self._taps]
        covariance = np.concatenate([covariance, covariance[:, :0:-1].conj()], axis=1)
        wanted = fft.ifft(weight * power * self._plant.conj())[:, : self._taps]
        return np.linalg.solve(covariance[:, self._lags], wanted[..., None])[..., 0]

    def residual(self, filters: Array, power: Array, noise: Array) -> tuple[Array, Array]:
        """The residual's spectrum, and whether each filter keeps to `HIGHEST_RESPONSE`."""
        response = fft.fft(filters, self._bins)
        mirror = response * self._plant
        spectrum = power * _squared(1 - mirror) + noise * self._delay_power * _squared(response)
        return spectrum, _squared(mirror).max(axis=1) <= HIGHEST_RESPONSE**2


def _squared(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _least_variance(problem: _Problem, power: Array, noise: float) -> tuple[Array, Array]:
    """The filters, and the noise in each bin that they were made for."""
    floor = _LOWEST_FLOOR * power.sum(axis=1, keepdims=True) + 1e-60
    assumed = np.maximum(noise, floor) / power.shape[1]
    filters, redo = problem.solve(power, assumed, 1.0), np.arange(len(power))
    while len(redo := redo[~problem.residual(filters[redo], power[redo], assumed[redo])[1]]):
        assumed[redo] *= _FLOOR_STEP
        filters[redo] = problem.solve(power[redo], assumed[redo], 1.0)
    return filters, assumed


def design_wiener(
    power: Array, noise: float, delay: Delay, taps: int, photon_level: float | None = None
) -> Array:
    """Filters [frequency, tap] for the least residual variance, Σ S.

    With a `photon_level` they are for the least exposure time, Σ S² + photon_level Σ S. That is
    convex, and is reached by weighting the first problem with its own gradient.
    """
    problem, designs = _Problem(power.shape[1], delay, taps), []
    for start in range(0, len(power), _AT_ONCE):
        own = power[start : start + _AT_ONCE]
        filters, assumed = _least_variance(problem, own, noise)
        if photon_level is not None:
            spectrum, _ = problem.residual(filters, own, assumed)
            step = np.full((len(own), 1), _DAMPING)
            for _ in range(_REWEIGHTINGS):
                weight = 2 * spectrum + photon_level
                weight += 1e-6 * weight.mean(axis=1, keepdims=True) + 1e-60
                weight /= weight.max(axis=1, keepdims=True)
                trial = filters + step * (problem.solve(own, assumed, weight) - filters)
                left, is_tame = problem.residual(trial, own, assumed)
                before, after = ((x * (x + photon_level)).sum(axis=1) for x in (spectrum, left))
                better = is_tame & (after <= before)
                filters[better], spectrum[better] = trial[better], left[better]
                step[~better] /= 2
        designs.append(filters)
    return np.concatenate(designs)
