"""Designs the Wiener controller: a complex filter for each spatial frequency.

The filter takes the pseudo-open-loop measurements, and gives the request. `power` [frequency, bin]
is the turbulence's variance in each bin of a two-sided grid, in the order of an FFT. `noise` is the
variance of one frame's measurement noise in the same unit, for each frequency or for all.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from aosim.backends.cpu.levinson import solve_toeplitz
from aosim.control.transfer import delay_response
from aosim.loop.delay import Delay
from aosim.support.arrays import Array

#: The most that the path from the turbulence to the mirror may amplify any frequency. An error in
#: the sensor's gain feeds that path back, so below 1 / this it cannot make the loop unstable.
HIGHEST_RESPONSE = 4.0
#: The same where the gain is never known exactly, and the mirror may have moved.
REAL_HIGHEST_RESPONSE = 2.5
_LOWEST_FLOOR = 1e-9  # the white variance that is added, over the frequency's own
_FLOOR_STEP = 3.0
_REWEIGHTINGS = 12
_DAMPING = 0.4
_QUICK_REWEIGHTINGS = 2  # from filters that were right for nearly the same sky
_AT_ONCE = 16  # frequencies, so that the work stays in the cache


class Aim(NamedTuple):
    """How the field to be cancelled follows from the sensor's path, [frequency, bin]."""

    ratio: Array  #: their cross-spectrum, over the path's own
    rest: Array  #: the field's spectrum that does not follow from the path, over the same


class _Spectra(NamedTuple):
    power: Array
    noise: Array  #: [frequency, 1], in each bin
    aim: Aim | None

    def of(self, rows: Array | slice) -> "_Spectra":
        aim = self.aim and Aim(self.aim.ratio[rows], self.aim.rest[rows])
        return _Spectra(self.power[rows], self.noise[rows], aim)


def _squared(values: Array) -> Array:
    return values.real**2 + values.imag**2


class WienerProblem:
    """The design of filters of so many `taps`, on spectra of so many `bins`.

    No filter amplifies more than `highest`. One that `is_quick` is solved by Levinson's recursion,
    which is less exact where there is no noise at all.
    """

    def __init__(
        self,
        bins: int,
        delay: Delay,
        taps: int,
        highest: float = HIGHEST_RESPONSE,
        is_quick: bool = False,
    ) -> None:
        frequency = fft.fftfreq(bins)
        self._bins = bins
        self._taps = taps
        self._highest = highest
        self._is_quick = is_quick
        self._delay_power = np.abs(delay_response(frequency, delay)) ** 2
        self._plant = delay_response(frequency, delay) * (1 + np.exp(-2j * np.pi * frequency)) / 2
        self._plant_power = _squared(self._plant)
        self._lags = linalg.toeplitz(np.arange(taps), -np.arange(taps))

    def _solve(self, spectra: _Spectra, weight: Array | float) -> Array:
        """The filters [frequency, tap] that minimise the weighted residual."""
        power, noise, aim = spectra
        seen = weight * (power * self._plant_power + noise * self._delay_power)
        covariance = fft.ihfft(seen)[:, : self._taps]
        crossed = weight * power * self._plant.conj()
        if aim:
            crossed = crossed * aim.ratio
        wanted = fft.ifft(crossed, overwrite_x=True)[:, : self._taps]
        if self._is_quick:
            return solve_toeplitz(np.ascontiguousarray(covariance), np.ascontiguousarray(wanted))
        covariance = np.concatenate([covariance, covariance[:, :0:-1].conj()], axis=1)
        return np.linalg.solve(covariance[:, self._lags], wanted[..., None])[..., 0]

    def _is_tame(self, gains: Array) -> Array:
        return (gains * self._plant_power).max(axis=1) <= self._highest**2

    def _residual(self, filters: Array, spectra: _Spectra) -> tuple[Array, Array]:
        """The residual's spectrum, and whether each filter keeps to the highest response."""
        power, noise, aim = spectra
        response = fft.fft(filters, self._bins)
        mirror = response * self._plant
        gains = _squared(response)
        left = _squared(aim.ratio - mirror) + aim.rest if aim else _squared(1 - mirror)
        return power * left + noise * self._delay_power * gains, self._is_tame(gains)

    def _least_variance(self, spectra: _Spectra) -> Array:
        """The filters. The noise of the `spectra` is raised to what they were made for."""
        filters = self._solve(spectra, 1.0)
        redo = np.arange(len(spectra.power))
        while True:
            gains = _squared(fft.fft(filters[redo], self._bins))
            redo = redo[~self._is_tame(gains)]
            if not len(redo):
                return filters
            spectra.noise[redo] *= _FLOOR_STEP
            filters[redo] = self._solve(spectra.of(redo), 1.0)

    def _least_exposure(
        self, spectra: _Spectra, filters: Array, level: float, start: Array | None
    ) -> None:
        """Improve the `filters` in place, by weighting the variance with the cost's gradient."""
        spectrum, _ = self._residual(filters, spectra)

        def improves(trial: Array) -> Array:
            left, is_tame = self._residual(trial, spectra)
            before, after = ((x * (x + level)).sum(axis=1) for x in (spectrum, left))
            better = is_tame & (after <= before)
            filters[better] = trial[better]
            spectrum[better] = left[better]
            return better

        step = np.full((len(filters), 1), _DAMPING)
        if start is not None:
            improves(start)
        for _ in range(_REWEIGHTINGS if start is None else _QUICK_REWEIGHTINGS):
            weight = 2 * spectrum + level
            weight += 1e-6 * weight.mean(axis=1, keepdims=True) + 1e-60
            weight /= weight.max(axis=1, keepdims=True)
            step[~improves(filters + step * (self._solve(spectra, weight) - filters))] /= 2

    def design(
        self,
        power: Array,
        noise: Array | float,
        photon_level: float | None = None,
        aim: Aim | None = None,
        start: Array | None = None,
    ) -> Array:
        """Filters [frequency, tap] for the least residual variance, Σ S.

        With a `photon_level` they are for the least exposure time, Σ S² + photon_level Σ S, which
        is sought from any earlier filters at `start`.
        """
        floor = _LOWEST_FLOOR * power.sum(axis=1, keepdims=True) + 1e-60
        every = _Spectra(power, np.maximum(np.reshape(noise, (-1, 1)), floor) / self._bins, aim)
        designs = []
        for rows in (slice(x, x + _AT_ONCE) for x in range(0, len(power), _AT_ONCE)):
            spectra = every.of(rows)
            filters = self._least_variance(spectra)
            designs.append(filters)
            if photon_level is not None:
                self._least_exposure(
                    spectra, filters, photon_level, None if start is None else start[rows]
                )
        return np.concatenate(designs)


def design_wiener(
    power: Array, noise: float, delay: Delay, taps: int, photon_level: float | None = None
) -> Array:
    """The `WienerProblem.design` for the ideal sensor."""
    return WienerProblem(power.shape[1], delay, taps).design(power, noise, photon_level)


def dark_signs(direction: float, m: Array, n: Array) -> Array:
    """1 at the places [λ/D] on the side of a `direction` [deg], -1 opposite, and 0 between."""
    angle = math.radians(direction)
    return np.sign((m * math.cos(angle) + n * math.sin(angle)).round(9))
