"""Subtracts the slowest Legendre modes of a rebuilt image series from the recorded one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aosim.analysis.analyzer import Analyzer, Sums
from aosim.analysis.legendre import legendre_basis
from aosim.analysis.lifetime import estimate_lifetime
from aosim.backends.cpu.device import CPU
from aosim.support.arrays import Array

#: Returns some frames of a series as [frame, pixel].
Reader = Callable[[range], Array]

_SPECTRUM_FRAMES = 16  # the analyzer's PSD is not needed here


class Subtracted(NamedTuple):
    """Each pixel's statistics. Lifetimes are in seconds."""

    mean_before: Array
    mean_after: Array
    variance_before: Array
    variance_after: Array
    lifetime_before: Array
    lifetime_after: Array
    gamma: Array  #: the rms error of the rebuilt coefficients, over the rms of the true ones
    variance_ratio: Array  #: of the long-exposure mean, before / after


class Subtraction:
    """The subtraction of `modes` modes from each `window` frames, in records of `pixels` series."""

    def __init__(self, pixels: int, window: int, modes: int, block_frames: int) -> None:
        self._pixels = pixels
        self._block_frames = block_frames
        self._basis = legendre_basis(window, modes)
        self._sums: list[Sums] = []
        self._after, self._scatter, self._missed = np.zeros((3, pixels))

    def add(
        self, recorded: Reader, rebuilt: Reader, frames: range, advance: Callable[[int], None]
    ) -> None:
        """Take one record of whole windows. `advance` is told of the frames done."""
        window, modes = self._basis.shape
        # Over whole windows, the mean after subtraction is that of recorded - rebuilt. That
        # difference has no gap at low frequencies, so the usual estimate of its power there holds.
        analyzer = Analyzer(CPU, (2, 1, self._pixels), len(frames), _SPECTRUM_FRAMES, np.float64)
        levels, squares = np.zeros((2, 2, self._pixels))
        for start in frames[::window]:
            true, estimate = np.zeros((2, modes, self._pixels))
            for first in range(0, window, self._block_frames):
                basis = self._basis[first : first + self._block_frames]
                block = range(start + first, start + first + len(basis))
                images = recorded(block).astype(float)
                guesses = rebuilt(block)
                analyzer.add(np.stack([images, images - guesses], axis=1))
                true += basis.T @ images
                estimate += basis.T @ guesses
                advance(len(block))
            pair = np.stack([true, true - estimate])
            levels += pair[:, 0]
            squares += (pair**2).sum(axis=1)
        scatter, missed = (squares - levels**2 * window / len(frames)).clip(0, None)
        self._scatter += scatter
        self._missed += missed
        sums = analyzer.finish()
        # The modes are orthonormal, so the subtraction trades their scatter for its own errors.
        self._after += (missed - scatter) / len(frames)
        for total, more in zip(self._sums, sums, strict=False):
            total.merge(more)
        self._sums = self._sums or sums

    def finish(self, rate: float) -> tuple[Subtracted, tuple[str, ...]]:
        """The statistics for frames at `rate` [Hz], and any reasons to doubt the lifetimes."""
        dark = int((self._sums[0].variances[0] == 0).sum())
        before, missed = (
            estimate_lifetime(x, rate, (self._pixels,), dark=dark) for x in self._sums
        )
        first = self._sums[0]
        power_before, power_after = (x.variance * x.lifetime for x in (before, missed))
        # Each record was taken about its own mean, which hid the variance of that mean.
        variance = ((first.variances[0] + self._after) / first.runs).clip(0, None)
        variance += power_after * rate / first.frames

        def quotient(numerator: Array, denominator: Array) -> Array:
            return np.divide(numerator, denominator, np.zeros(self._pixels), where=denominator > 0)

        subtracted = Subtracted(
            before.mean,
            missed.mean,
            before.variance,
            variance,
            before.lifetime,
            quotient(power_after, variance),
            np.sqrt(quotient(self._missed, self._scatter)),
            quotient(power_before, power_after),
        )
        return subtracted, before.warnings or missed.warnings
