"""Welch's power spectrum of many series, streamed."""

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from aosim.arrays import Array
from aosim.cpu import statistics

_LANES = 16  # series transformed together; one tile of them fits the second-level cache


def hann(length: int) -> Array:
    """A periodic Hann window of unit energy."""
    window = np.sin(np.pi * np.arange(length) / length) ** 2
    return window / np.linalg.norm(window)


def bin_variances(spectrum: Array) -> Array:
    """The variance in each bin of a `StreamingSpectrum`, as [series, bin]."""
    power = spectrum.T / (len(spectrum) - 1)
    power[:, [0, -1]] /= 2
    return np.ascontiguousarray(power)


class StreamingSpectrum:
    """Takes exactly `frames` frames of `series` series, and transforms `length` at a time.

    One mean per series is removed, not one per segment, which would empty the lowest bins.
    A series shorter than `length` is padded with zeros.
    """

    def __init__(
        self,
        series: int,
        frames: int,
        length: int,
        overlap: bool = True,
        dtype: DTypeLike = np.float32,
    ) -> None:
        self._series, self._frames = series, frames
        self.window = hann(min(length, frames)).astype(dtype)
        self._hop = length // 2 if overlap else length
        tiles = -(-series // _LANES)
        # np.full touches its memory now, so that what a run needs shows from its start.
        self._tiles = np.full((tiles, length, _LANES), 0, dtype)
        self._tapered = np.zeros((length, _LANES), dtype)
        self._power = np.full((tiles, length // 2 + 1, _LANES), 0.0)
        self._lowest = np.zeros((tiles, 2, _LANES))  # sums of the only bins that a mean reaches
        self._offset = np.zeros(series, dtype)
        self._count = self._segments = 0
        self._next_end = length

    def add(self, samples: Array) -> None:
        """Take the next `samples` [frame, series]."""
        if self._count + len(samples) > self._frames:
            raise ValueError("more frames than announced")
        if self._count == 0 and len(samples):
            self._offset[:] = samples[0]
        while len(samples):
            due = self._next_end - self._count
            piece, samples = samples[:due], samples[due:]
            statistics.fill_tiles(piece, self._count, self._offset, self._tiles)
            self._count += len(piece)
            if self._count == self._next_end:
                if self._segments == 0:  # so that an odd first sample costs no digits
                    mean = self._tiles.mean(axis=1, dtype=np.float64).ravel()[: self._series]
                    self._centre_on(self._offset + mean)
                self._transform()
                self._next_end += self._hop
                if self._next_end - self._hop // 2 <= self._frames < self._next_end:
                    self._next_end = self._frames

    def _centre_on(self, mean: Array | float) -> None:
        """Take the frames held so far, and all later ones, about `mean`."""
        centre = np.full(self._series, mean, self._offset.dtype)
        shift = np.zeros((len(self._tiles), 1, _LANES), centre.dtype)
        shift.ravel()[: self._series] = centre - self._offset
        self._tiles -= shift
        self._offset = centre

    def _transform(self) -> None:
        oldest = (self._count - len(self.window)) % len(self._tapered) * _LANES
        window = np.repeat(self.window, _LANES)
        for tile, power, lowest in zip(self._tiles, self._power, self._lowest, strict=True):
            statistics.taper_tile(tile.ravel(), oldest, window, self._tapered.ravel())
            spectrum = fft.rfft(self._tapered, axis=0)
            statistics.add_power(spectrum.ravel().view(tile.dtype), power.ravel())
            lowest += spectrum[:2].real
        self._segments += 1

    def finish(self, mean: Array | float = 0.0) -> Array:
        """The spectrum [bin, series] about `mean`; white noise gives its variance in every bin."""

        def by_series(tiles: Array) -> Array:
            return tiles.transpose(1, 0, 2).reshape(tiles.shape[1], -1)[:, : self._series]

        if self._segments == 0:
            self._centre_on(mean)
            self._transform()
        spectrum, lowest = by_series(self._power), by_series(self._lowest) / self._segments
        spectrum /= self._segments
        shift = mean - self._offset.astype(np.float64)
        leak = fft.rfft(self.window.astype(np.float64))[:2, None].real * shift
        spectrum[:2] = np.maximum(spectrum[:2] - 2 * leak * lowest + leak**2, 0)
        return spectrum
