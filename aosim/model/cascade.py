"""A first stage as the second one meets it, with frames that are `ratio` times longer.

The first stage senses the mean over each of its frames, and holds its mirror over it. With B(f) for
that mean, a wave at f leaves T(f) |B(f)|² on the mirror, and copies at each f + l / ratio with the
amplitude T(f) B(f) B(f + l / ratio)*. Frequencies are in cycles per fast frame.
"""

import numpy as np
from scipy import fft

from aosim.model.closed_form import Response, with_white
from aosim.model.views import FieldSpectra
from aosim.support.arrays import Array


class Hold:
    """The mean and the hold over `ratio` fast frames, on a grid of `bins`."""

    def __init__(self, ratio: int, bins: int) -> None:
        self._ratio = ratio
        self._slow_bins = bins // ratio
        self._passed = abs(fft.fft(np.ones(ratio) / ratio, bins)) ** 2

    def _aliased(self, power: Array) -> Array:
        return (power * self._passed).reshape(len(power), self._ratio, -1).sum(axis=1)

    def sensed(self, field: FieldSpectra) -> FieldSpectra:
        """The spectra of the means, at the first stage's own rate."""
        return field._replace(power=self._aliased(field.power), pseudo=self._aliased(field.pseudo))

    def mirror(self, slow: Response) -> Array:
        """The transfer function [point, bin] from a wave to the mirror at that same frequency."""
        return np.tile(1 - slow.error, self._ratio) * self._passed

    def added(
        self,
        field: FieldSpectra,
        slow: Response,
        places: tuple[Array, float],
        noise: float,
        dither: Array,
    ) -> FieldSpectra:
        """What else its mirror holds: the copies of the `field` that it senses, noise and dither.

        `places` are the points and the obscuration, and the variances are in m² on one mode.
        """
        others = np.tile(self._aliased(field.power), self._ratio) - field.power * self._passed
        copies = (
            others.clip(0, None) * np.tile(abs(1 - slow.error) ** 2, self._ratio) * self._passed
        )
        added = FieldSpectra(copies, np.zeros(copies.shape), *np.zeros((2, len(copies))))
        for transfer, variance in (slow.noise, noise), (slow.error, dither):
            held = np.tile(transfer, self._ratio) * np.sqrt(self._ratio * self._passed)
            added = with_white(added, *places, held, variance)
        return added
