"""What the adaptive controller learns of one loop's sky, and the filters that it makes of that."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from aosim.analysis.spectra import hann
from aosim.control.spectra import without_sensor
from aosim.control.wiener import REAL_HIGHEST_RESPONSE, WienerProblem
from aosim.loop.delay import Lag
from aosim.support.arrays import Array, round_up

_QUIET = 0.3  # cycles per frame, beyond which a measurement is taken to be noise
#: The highest response after each failure. After the last, the integrator stays.
_RESPONSES = REAL_HIGHEST_RESPONSE, 1.7, 1.25


class Schedule(NamedTuple):
    """When the adaptive controller does what, in frames."""

    segment: int  #: the length of a periodogram
    hop: int  #: from one of those to the next
    interval: int  #: from one design to the next, which is a whole number of hops
    memory: int
    closing: int  #: which the integrator needs to close the loop

    @property
    def first_design(self) -> int:
        """The frame at which it first takes over from the integrator."""
        return round_up(self.closing + self.segment, self.interval)


class Learner:
    """One loop's running spectra of its complex Fourier coefficients, and its Wiener filters.

    `photon_level` [m² frames] is as for the Wiener controller, or None for the least variance.
    """

    SAVED = "_power", "_weights", "_filters", "_valid_from", "failures", "first_failure", "baseline"

    def __init__(
        self, frequencies: int, taps: int, lag: Lag, schedule: Schedule, photon_level: float | None
    ) -> None:
        self._lag = lag
        self._schedule = schedule
        self._window = hann(schedule.segment).astype(np.float32)
        self._level = photon_level and photon_level / schedule.segment
        self._power = np.zeros((frequencies, schedule.segment), np.float32)
        self._weights = np.zeros(2)  # the sum of the segments' weights, and of their squares
        self._filters = np.zeros((frequencies, taps), complex)
        self._valid_from = schedule.closing
        self.failures = 0
        self.first_failure = 0
        self.baseline = 0.0  #: the measurement's mean square under the integrator, in m²

    def take(self, waves: Array, now: int) -> None:
        """Add the periodogram of `waves` [frequency, frame], which end at the frame `now`."""
        if now - self._schedule.segment < self._valid_from:
            return
        spectrum = fft.fft(waves * self._window, overwrite_x=True)
        # With this weight, as many segments count as fit in the memory.
        kept = math.exp(-2 * self._schedule.hop / self._schedule.memory)
        self._power *= kept
        self._power += spectrum.real**2 + spectrum.imag**2
        self._weights[:] = self._weights * [kept, kept**2] + 1

    def fail(self, now: int) -> None:
        """Forget all, since the last filters have made the loop worse."""
        self.failures += 1
        self.first_failure = self.first_failure or now
        self._power[:] = 0
        self._weights[:] = 0
        self._filters[:] = 0
        self._valid_from = now + self._schedule.closing

    def design(self) -> Array | None:
        """Filters [frequency, tap] for the sky as it now knows it, or None if it has none."""
        if not self._weights[0] or self.failures >= len(_RESPONSES):
            return None
        bins = self._schedule.segment
        total, squares = self._weights
        measured = self._power / np.float64(total * bins)
        noise = bins * measured[:, abs(fft.fftfreq(bins)) > _QUIET].mean(axis=1)
        independent = 1 + (total**2 / squares - 1) * min(1, 2 * self._schedule.hop / bins)
        power = without_sensor(measured, noise, independent, 1)
        problem = WienerProblem(
            bins, self._lag, self._filters.shape[1], _RESPONSES[self.failures], True
        )
        self._filters[:] = problem.design(power, noise, self._level, start=self._filters)
        return self._filters
