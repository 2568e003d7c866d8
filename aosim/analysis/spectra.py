"""Welch's power spectrum of many series, streamed."""

import math

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from aosim.backends.device import Device
from aosim.support.arrays import Array


def hann(length: int) -> Array:
    """A periodic Hann window of unit energy."""
    # SciPy has this too, but importing scipy.signal would delay every run by half a second.
    window = np.sin(np.pi * np.arange(length) / length) ** 2
    return window / np.linalg.norm(window)


def bin_variances(spectrum: Array) -> Array:
    """The variance in each bin of a `StreamingSpectrum`, as [series, bin]."""
    power = spectrum.T / (len(spectrum) - 1)
    power[:, [0, -1]] /= 2
    return np.ascontiguousarray(power)


class StreamingSpectrum:
    """Welch's (1967) power spectrum of many series, with Hann windows, taken as they arrive.

    Takes exactly `frames` frames of `series` series, and transforms `length` at a time.

    One mean per series is removed, not one per segment, which would empty the lowest bins. A series
    shorter than `length` is padded with zeros. Complex series keep their mean, and get two-sided
    spectra in the order of an FFT.
    """

    SAVED = "_tiles", "_power", "_lowest", "_offset", "_count", "_segments", "_next_end"

    def __init__(
        self,
        device: Device,
        series: int,
        frames: int,
        length: int,
        overlap: bool = True,
        dtype: DTypeLike = np.float32,
    ) -> None:
        self._device = device
        self._series = series
        self._frames = frames
        self._is_real = np.dtype(dtype).kind == "f"
        window = hann(min(length, frames)).astype(dtype).real
        self._window = device.upload(window)
        self._leak = device.upload(fft.rfft(window.astype(np.float64))[:2, None].real)
        self._hop = length // 2 if overlap else length
        xp = device.xp
        lanes = device.tile_lanes(series)
        tiles = math.ceil(series / lanes)
        # full touches its memory now, so that what a run needs shows from its start.
        self._tiles = xp.full((tiles, length, lanes), 0, dtype)
        self._tapered = xp.zeros((length, lanes), dtype)
        self._power = xp.full(
            (tiles, length // 2 + 1 if self._is_real else length, lanes), 0, np.float64
        )
        self._lowest = xp.zeros((tiles, 2, lanes))  # sums of the only bins that a mean reaches
        self._offset = xp.zeros(series, dtype)
        self._count = self._segments = 0
        self._next_end = length

    def add(self, samples: Array) -> None:
        """Take the next `samples` [frame, series]."""
        if self._count + len(samples) > self._frames:
            raise ValueError("more frames than announced")
        if self._count == 0 and len(samples) and self._is_real:
            self._offset[:] = samples[0]
        while len(samples):
            due = self._next_end - self._count
            piece = samples[:due]
            samples = samples[due:]
            self._device.fill_tiles(piece, self._count, self._offset, self._tiles)
            self._count += len(piece)
            if self._count == self._next_end:
                # Centred on their mean, so that an odd first sample costs no digits.
                if self._segments == 0 and self._is_real:
                    mean = self._tiles.mean(axis=1, dtype=np.float64).ravel()[: self._series]
                    self._centre_on(self._offset + mean)
                self._transform()
                self._next_end += self._hop
                if self._next_end - self._hop // 2 <= self._frames < self._next_end:
                    self._next_end = self._frames

    def _centre_on(self, mean: Array | float) -> None:
        """Take the frames held so far, and all later ones, about `mean`."""
        xp = self._device.xp
        tiles, _, lanes = self._tiles.shape
        centre = xp.empty_like(self._offset)
        shift = xp.zeros(tiles * lanes, self._offset.dtype)
        centre[:] = mean
        shift[: self._series] = centre - self._offset
        self._tiles -= shift.reshape(tiles, 1, lanes)
        self._offset = centre

    def _transform(self) -> None:
        device = self._device
        oldest = (self._count - len(self._window)) % len(self._tapered)
        self._segments += 1
        for tile, power, lowest in zip(self._tiles, self._power, self._lowest, strict=True):
            device.taper_tile(tile, oldest, self._window, self._tapered)
            spectrum = (device.fft.rfft if self._is_real else device.fft.fft)(self._tapered, axis=0)
            device.add_power(spectrum, power)
            lowest += spectrum[:2].real

    def finish(self, mean: Array | float = 0.0) -> Array:
        """The spectrum [bin, series] about `mean`; white noise gives its variance in every bin.

        It can be asked for only once, because it frees the buffers.
        """

        def by_series(tiles: Array) -> Array:
            return tiles.transpose(1, 0, 2).reshape(tiles.shape[1], -1)[:, : self._series]

        if self._segments == 0:
            self._centre_on(mean)
            self._transform()
        del self._tiles
        spectrum = by_series(self._power)
        lowest = by_series(self._lowest) / self._segments
        del self._power
        spectrum /= self._segments
        leak = self._leak * (mean - self._offset.real.astype(np.float64))
        spectrum[:2] = (spectrum[:2] - 2 * leak * lowest + leak**2).clip(0, None)
        return spectrum
