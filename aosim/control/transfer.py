"""Transfer functions of the sampled loop. Frequencies are in cycles per frame."""

import functools
import math

import numpy as np

from aosim.loop.delay import Delay, Lag, as_lag, split_delay
from aosim.support.arrays import Array


def _response_numerator(lag: Lag) -> tuple[float, float]:
    """The coefficients of 1 and z⁻¹ above 1 - a z⁻¹, in the mirror's response."""
    return 1 - lag.mean_memory, lag.mean_memory - lag.memory


def delay_response(frequency: Array, delay: Delay) -> Array:
    """The transfer function from a request to the mirror, for a `delay` in frames."""
    lag = as_lag(delay)
    frames, late_share = split_delay(lag.delay)
    now, earlier = _response_numerator(lag)
    back = np.exp(-2j * np.pi * frequency)
    mirror = (now + earlier * back) / (1 - lag.memory * back)
    return back**frames * (1 - late_share + late_share * back) * mirror


class Responses:
    """The transfer functions of a loop whose controller filters the measurement recursively.

    That is the integrator and the predictor, with filters of `taps` coefficients. `frequency` is
    [frequency], or [filter, frequency] to take each filter at its own.
    """

    def __init__(self, frequency: Array, delay: Delay, taps: int) -> None:
        self.back = np.exp(-2j * np.pi * frequency)  #: z⁻¹
        self._delay = delay_response(frequency, delay)
        #: From a request to the measurement, which averages two frames.
        self.plant = self._delay * (1 + self.back) / 2
        shared = frequency if frequency.ndim == 1 else np.empty(0)
        self._taps = np.exp(-2j * np.pi * np.outer(np.arange(taps), shared))

    def forward(self, coefficients: Array) -> Array:
        """The response Σ c[j] z⁻ʲ [filter, frequency] of `coefficients` [filter, tap]."""
        if self.back.ndim > 1:
            by_tap = coefficients.T[..., None] + 0j
            return np.polynomial.polynomial.polyval(self.back, by_tap, False)
        return self._times_taps(coefficients)

    def _times_taps(self, coefficients: Array) -> Array:
        # Real coefficients take half the work of a complex product.
        return (coefficients @ self._taps.view(np.float64)).view(np.complex128)

    def controller(self, gains: Array, coefficients: Array) -> tuple[Array, Array]:
        """The numerator and the denominator [filter, frequency] of the controller's response.

        That response is gain × forward / (1 - z⁻¹ forward).
        """
        forward = self.forward(np.ascontiguousarray(coefficients, np.float64))
        poles = 1 - self.back * forward
        poles[gains == 0] = 1  # an open integrator would give 0 / 0 at zero frequency
        forward *= gains[:, None]
        return forward, poles

    def closed_loop(
        self, gains: Array, coefficients: Array, sensor_gain: float = 1.0
    ) -> tuple[Array, Array]:
        """The error and noise transfer functions [mode, frequency], for filters [mode, tap].

        With the open-loop transfer function L, the first is ETF = 1 / (1 + L).
        """
        forward, poles = self.controller(gains, coefficients)
        inverse = np.reciprocal(poles + sensor_gain * self.plant * forward)
        # Noise enters after the sensor's average, so only the delay shapes it.
        return poles * inverse, -self._delay * forward * inverse

    @classmethod
    def unstable(cls, gains: Array, coefficients: Array, delay: Delay, sensor_gain: float) -> Array:
        """Whether the loop of each filter [mode, tap] has a pole outside the unit circle."""
        groups = (np.array(coefficients[rows], order="C") for rows in _groups(len(gains)))
        limits = np.concatenate([gain_limit(group, delay) for group in groups])
        return gains * sensor_gain >= limits


class WienerResponses(Responses):
    """The transfer functions of a loop whose complex filters take the pseudo open loop."""

    def _times_taps(self, coefficients: Array) -> Array:
        return coefficients @ self._taps

    def controller(self, gains: Array, coefficients: Array) -> tuple[Array, Array]:
        """The numerator and the denominator [filter, frequency] of the controller's response.

        Adding the mirror back makes it gain × forward / (1 - plant × gain × forward).
        """
        forward = gains[:, None] * self.forward(coefficients)
        return forward, 1 - self.plant * forward

    @classmethod
    def unstable(cls, gains: Array, coefficients: Array, delay: Delay, sensor_gain: float) -> Array:
        """Whether the Nyquist curve of each of the filters [mode, tap] winds round its origin."""
        responses = cls(np.linspace(0, 1, 8193), delay, coefficients.shape[1])
        windings = []
        for rows in _groups(len(gains)):
            forward, poles = responses.controller(gains[rows], coefficients[rows])
            curve = poles + sensor_gain * responses.plant * forward
            windings.append(np.angle(curve[:, 1:] / curve[:, :-1]).sum(axis=1))
        return np.abs(np.concatenate(windings)) > np.pi


def _groups(filters: int) -> list[slice]:
    return [slice(start, start + 64) for start in range(0, filters, 64)]


@functools.lru_cache(maxsize=8)
def _nyquist_responses(delay: Delay, taps: int) -> Responses:
    """An even grid, with a logarithmic one near zero, where a predictor's poles crowd."""
    even = np.linspace(0, 0.5, max(2048, 128 * math.ceil(sum(as_lag(delay)))), endpoint=False)
    near_zero = np.geomspace(1e-6, even[16], 128, endpoint=False)
    return Responses(np.concatenate([near_zero, even[16:]]), delay, taps)


def gain_limit(coefficients: Array, delay: Delay) -> Array:
    """For each row of filter coefficients, the gain below which every gain is stable.

    That is 1 / |L| where the Nyquist curve L crosses the negative axis farthest out. The filter
    must be stable by itself, as Levinson's always is, or an integrator.
    """
    responses = _nyquist_responses(delay, coefficients.shape[1])
    # 1 / L is smooth even where L has a sharp resonance, so it is the one to interpolate.
    inverse = np.reciprocal(responses.forward(coefficients))
    inverse -= responses.back
    inverse *= 1 / responses.plant
    row, before = np.nonzero(np.diff(inverse.imag < 0, axis=1))
    low = inverse[row, before]
    high = inverse[row, before + 1]
    crossing = -(low.real + (high.real - low.real) * low.imag / (low.imag - high.imag))
    limit = np.full(len(coefficients), np.inf)
    np.minimum.at(limit, row[crossing > 0], crossing[crossing > 0])
    return limit


def integrator_gain_limit(delay: Delay, leak: float = 0.0) -> float:
    """The gain at which an integrator with this delay [frames] and leak turns unstable."""
    return (1 - leak) * float(gain_limit(np.full((1, 1), 1 - leak), delay)[0])


def integrator_settling_frames(gain: float, delay: Delay, leak: float = 0.0) -> float:
    """How long an integrator, started at full gain, takes to cut its transient 1000-fold."""
    lag = as_lag(delay)
    frames, late_share = split_delay(lag.delay)
    sensor_and_delay = np.convolve([0.5, 0.5], [1 - late_share, late_share])
    polynomial = np.zeros(frames + 4)
    polynomial[:3] = np.convolve([1, leak - 1], [1, -lag.memory])
    polynomial[-4:] += gain * np.convolve(sensor_and_delay, _response_numerator(lag))
    slowest = np.abs(np.roots(polynomial)).max()
    return math.log(1e-3) / math.log(slowest) if slowest < 1 else 0.0


def start_frames(delay: Delay) -> int:
    """How long a ramped integrator holds the loop before a designed controller takes over."""
    return round(80 * (sum(as_lag(delay)) + 1))


def safe_gain(delay: Delay) -> float:
    """An integrator's gain for any sky: 0.4 at the paper's delay, and less at a longer one."""
    return min(0.4, round(integrator_gain_limit(delay) / 2, 3))
