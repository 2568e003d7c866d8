"""The designed controllers in plain form, for `loop/plain.py`. Vectors are [mode], in metres."""

from collections import deque
from collections.abc import Callable

import numpy as np

from aosim.control.design import Design
from aosim.control.wiener_filters import BASE_GAIN, REGULARISATION
from aosim.loop.integrator import increment
from aosim.loop.plain import Correction, Exposure
from aosim.support.arrays import Array


class LinearPredictor:
    """A recursive filter for each mode (Males & Guyon 2018).

    An integrator's next request is its last one plus an increment. This controller weights several
    such sums from the past, so that it follows the turbulence ahead. With the single weight 1 it
    is an integrator with a gain for each mode.

    Args:
        design: The gains and the weights.
        start: For how many frames an integrator closes the loop first, if the design has one. Its
            gain rises through the first half of them.
        unseen: The function that gives the part of a command that the sensor cannot see.
    """

    def __init__(self, design: Design, start: int, unseen: Callable[[Array], Array]) -> None:
        self._design = design
        self._start = start
        self._unseen = unseen
        self._exposure = Exposure()
        self._time = 0
        self._request = np.zeros(len(design.gains))
        self._sums = deque[Array](maxlen=len(design.coefficients))  # the newest comes first

    def __call__(self, measurement: Array, correction: Correction) -> Array:
        """The request that answers a `measurement`, made under that `correction`."""
        self._time += 1
        gains, weights, start_gains = self._design
        if start_gains is not None and self._time <= self._start:
            gains = start_gains * min(1, 2 * self._time / self._start)
            weights = np.ones(1)

        unseen = self._unseen(correction.command)
        excess = self._exposure(correction.excess)
        self._sums.appendleft(self._request + increment(gains * measurement, gains, unseen, excess))
        terms = [weight * past for weight, past in zip(weights, self._sums, strict=False)]
        self._request = np.sum(terms, axis=0)
        return self._request


class WienerController:
    """A complex filter for each spatial frequency, which predicts the turbulence itself.

    Adding the mirror's shape back to a measurement gives the turbulence, as if the loop were open.
    The wind turns each of its Fourier coefficients at a steady rate, which the filters extrapolate.

    Args:
        design: The filters' coefficients [tap, wave].
        waves: The Fourier coefficients [wave, mode] of the mirror's modes.
        blind: The projection [mode, mode] on the shapes that the sensor does not measure.
    """

    def __init__(self, design: Design, waves: Array, blind: Array) -> None:
        self._filters = design.coefficients
        self._waves = waves
        self._blind = blind
        normal = (waves.conj().T @ waves).real + REGULARISATION * np.eye(waves.shape[1])
        self._fit = (1 + REGULARISATION) * np.linalg.solve(normal, waves.conj().T)
        self._exposure = Exposure()
        self._history = deque[Array](maxlen=len(self._filters))  # the newest comes first
        self._base = np.zeros(waves.shape[1])

    def __call__(self, measurement: Array, correction: Correction) -> Array:
        """The request that answers a `measurement`, made under that `correction`."""
        open_loop = measurement + self._exposure(correction.command)
        open_loop -= self._blind @ open_loop
        self._history.appendleft(self._waves @ open_loop)
        terms = [taps * past for taps, past in zip(self._filters, self._history, strict=False)]
        predicted = np.sum(terms, axis=0)

        # The waves hardly show some of the mirror's shapes, so those just follow the measurement.
        self._base += BASE_GAIN * (open_loop - self._base)
        return self._base + (self._fit @ (predicted - self._waves @ self._base)).real
