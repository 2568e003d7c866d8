"""The paper's Monte Carlo recipe for a speckle's intensity.

It draws the mode cos + sin from its PSD, and takes cos - sin to be that series shifted by 90°. That
puts all the field's power on one side of zero frequency, whichever way each layer moves.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import fft

from aosim.analysis.analyzer import SPECTRUM_FRAMES, Analyzer, Sums
from aosim.analysis.lifetime import LifetimeEstimate, estimate_lifetime
from aosim.backends.cpu.device import CPU
from aosim.model.closed_form import Response
from aosim.support.arrays import Array
from aosim.support.units import wavenumber


def _regridded(psd: Array, length: int) -> Array:
    """From a one-sided PSD per cycle per frame, the variance in each bin of a longer transform."""
    bins = 2 * (psd.shape[1] - 1)
    old, new = (
        ((np.arange(count // 2 + 2) - 0.5) / count).clip(0, 0.5) for count in (bins, length)
    )
    # Summed from the weak end, so that the tail keeps its digits.
    above = np.pad((psd * np.diff(old))[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
    return np.array([-np.diff(np.interp(new, old, row)) for row in above]).clip(0, None)


class Recipe:
    """The statistics of some points, from `runs` drawn series of `frames` frames each.

    `noise` [m²] is on one mode in one frame, and `entropy` names the random numbers.
    """

    def __init__(
        self,
        wavelength: float,
        rate: float,
        frames: int,
        runs: int,
        noise: float,
        entropy: Sequence[int],
    ) -> None:
        self._rate = rate
        self._frames = frames
        self._runs = runs
        self._entropy = list(entropy)
        self._scale = wavenumber(wavelength) ** 2
        self._noise = noise
        self._length = 2 * fft.next_fast_len((frames + 1) // 2, real=True)
        #: In cycles per frame: where `add` needs the transfer functions.
        self.frequency = fft.rfftfreq(self._length)
        self._sums: dict[int, Sums] = {}

    def add(self, indices: slice, points: Array, psd: Array, response: Response) -> None:
        """Draw and analyse the series of some points.

        `psd` [point, bin] is the named mode's in open loop, one-sided, in m²/Hz.
        """
        # Deviates have a unit real and imaginary part. The two end bins keep only the real one.
        share = np.full(len(self.frequency), 1 / 4)
        share[[0, -1]] = 1 / 2
        variance = _regridded(psd * self._rate, self._length) * share
        variance[:, [0, -1]] *= 2
        turbulence = (np.sqrt(variance * self._scale) * response.error).astype(np.complex64)
        noise = np.sqrt(2 * share * self._noise * self._scale / self._length) * response.noise
        for run in range(self._runs):
            intensity = np.empty((len(points), self._frames), np.float32)
            for row, point in enumerate(points):
                # Keyed by the point, so that asking for a few modes changes none of them.
                key = [*self._entropy, run, *(point + 0.0).view(np.uint64).tolist()]
                intensity[row] = self._draw(np.random.default_rng(key), turbulence[row], noise[row])
            analyzer = Analyzer(CPU, (1, 1, len(points)), self._frames, SPECTRUM_FRAMES)
            analyzer.add(np.ascontiguousarray(intensity.T))
            (sums,) = analyzer.finish()
            if run:
                self._sums[indices.start].merge(sums)
            else:
                self._sums[indices.start] = sums

    def _draw(self, random: np.random.Generator, turbulence: Array, noise: Array) -> Array:
        def deviates(*shape: int) -> Array:
            return random.standard_normal((*shape, 2 * len(noise)), np.float32).view(np.complex64)

        pair = np.array([[1], [1j]], np.complex64) * (turbulence * deviates())
        if self._noise:
            pair += noise * deviates(2)
        plus, minus = fft.irfft(pair, norm="forward")[:, : self._frames]
        return (plus**2 + minus**2) / 2

    def finish(self, steady: Array) -> LifetimeEstimate:
        """The statistics of all the points.

        `steady` is each point's static contrast, which the recipe can only add on.
        """
        parts = [self._sums[start] for start in sorted(self._sums)]
        names = "mean", "variances", "cosine_power", "spectrum"
        joined = {x: np.concatenate([getattr(sums, x) for sums in parts], axis=-1) for x in names}
        sums = Sums(self._frames, self._runs, **joined)
        estimate = estimate_lifetime(sums, self._rate, sums.mean.shape)
        return dataclasses.replace(estimate, mean=estimate.mean + steady)
