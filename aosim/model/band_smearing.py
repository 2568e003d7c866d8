"""What a band of wavelengths does to a speckle's statistics.

At one angle, each colour sees another spatial frequency of the turbulence. Two colours' intensities
correlate as the Airy pattern of their distance in λ/D. At a lag, only the air that has stayed in
the pupil counts, which is a narrower aperture with a wider pattern.
"""

from collections.abc import Sequence

import numpy as np

from aosim.atmosphere.flow import Wind
from aosim.optics.aperture import airy_field
from aosim.support.arrays import Array

_LAGS = 48  # at which the share is worked out


class BandModel:
    """A band whose colours have `ratios` λ₀ / λ and `weights`, under these `winds`.

    The `diameter` is in metres, and `lags` are the times [s] of an autocovariance.
    """

    def __init__(
        self,
        ratios: Array,
        weights: Array,
        winds: Sequence[Wind],
        diameter: float,
        obscuration: float,
        lags: Array,
    ) -> None:
        self._ratios = ratios
        self._weights = weights * ratios**2  # a contrast goes as 1 / λ²
        self._radii = np.sinh(np.linspace(0, 9, 400)) / 4
        shares = self._weights / self._weights.sum()
        apart = abs(ratios[:, None] - ratios)
        self._kept = [
            shares @ airy_field(x * apart, obscuration) ** 2 @ shares for x in self._radii
        ]

        self._turns = np.radians([x.direction for x in winds])
        self._lags = lags
        self._times = np.geomspace(lags[1], lags[-1], _LAGS)
        self._times[0] = 0
        moved = np.outer([x.speed / diameter for x in winds], self._times).clip(0, 0.999)
        self._along = 1 - moved
        self._across = np.sqrt(1 - moved**2)
        overlap = np.arccos(moved) - moved * self._across
        counts = (np.array([x.r0 for x in winds])[:, None] ** (-5 / 3) * overlap) ** 2
        self._layer_shares = counts / counts.sum(axis=0)

    def kept(self, points: Array) -> Array:
        """The share [point, lag] of the intensity's autocovariance that the band leaves."""
        turned = (points @ [1, 1j])[:, None, None] * np.exp(-1j * self._turns)[:, None]
        radii = np.hypot(turned.real * self._along, turned.imag * self._across)
        shares = (np.interp(radii, self._radii, self._kept) * self._layer_shares).sum(axis=1)
        return np.array([np.interp(self._lags, self._times, row) for row in shares])

    def smeared(self, contrast: Array, side: int) -> Array:
        """The band's contrast on `side` pixels, from the central wavelength's on a wider map."""
        total = np.zeros((side, side))
        middle = len(contrast) // 2
        for ratio, weight in zip(self._ratios, self._weights, strict=True):
            places = (np.arange(side) - side // 2) * ratio + middle
            linear = (1 - abs(places[:, None] - np.arange(len(contrast)))).clip(0, None)
            total += weight * linear @ contrast @ linear.T
        return total
