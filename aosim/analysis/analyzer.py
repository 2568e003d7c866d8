"""Streams series into the fixed-size sums from which lifetimes are estimated."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from aosim.analysis.spectra import StreamingSpectrum
from aosim.arrays import Array
from aosim.cpu import statistics

SPECTRUM_FRAMES = 4096

_BINS = 1024  # each series is kept whole at this resolution, for its lowest frequencies


def analyzer_bytes(series: int, frames: int, length: int, itemsize: int = 4) -> int:
    """The memory that an `Analyzer` holds, with transforms of `length` frames."""
    return series * (length * (itemsize + 4) + 8 * min(frames, _BINS) + 3 * 8 * 32)


@dataclass
class Sums:
    """Statistics of `runs` independent records of `frames` frames each, summed over the records.

    The last axis is the series, and each record is taken about its own mean.
    """

    frames: int
    runs: int
    mean: Array
    variances: Array  #: of means over 1, 2, 4, ... frames
    cosine_power: Array  #: of the slowest cosines, from half a cycle per record up
    spectrum: Array

    def merge(self, other: "Sums") -> None:
        """Add other records of the same length."""
        if other.frames != self.frames:
            raise ValueError("records of different lengths cannot be merged")
        self.runs += other.runs
        self.mean += other.mean
        self.variances += other.variances
        self.cosine_power += other.cosine_power
        self.spectrum += other.spectrum


class Analyzer:
    """Takes exactly `frames` frames of `series` series, in blocks of any size."""

    def __init__(
        self, series: int, frames: int, length: int = SPECTRUM_FRAMES, dtype: DTypeLike = np.float32
    ) -> None:
        self._frames, self._count = frames, 0
        self._spectrum = StreamingSpectrum(series, frames, length, dtype=dtype)
        levels = (frames // 4).bit_length()  # at least four means at the longest exposure
        self._pending, self._sums, self._squares = np.zeros((3, levels, series))
        self._offset = np.zeros(series)
        self._bin_frames = -(-frames // _BINS)
        self._bins = np.zeros((frames // self._bin_frames, series))

    def add(self, samples: Array) -> None:
        """Take the next `samples` [frame, series]."""
        self._spectrum.add(samples)
        if self._count == 0 and len(samples):
            self._offset[:] = samples[0]  # so that a large mean costs no digits
        statistics.accumulate_moments(
            samples,
            self._count,
            self._offset,
            self._pending,
            self._sums,
            self._squares,
            self._bin_frames,
            self._bins,
        )
        self._count += len(samples)

    def finish(self) -> Sums:
        if self._count != self._frames:
            raise ValueError("fewer frames than announced")
        counts = self._frames >> np.arange(len(self._sums))[:, None]
        means = self._sums / counts
        variances = np.maximum(self._squares / counts - means**2, 0)
        cosines = fft.dct(self._bins, axis=0, norm="ortho", overwrite_x=True)
        power = cosines[1 : 1 + len(cosines) // 2] ** 2 / self._bin_frames
        mean = self._offset + means[0]
        return Sums(self._frames, 1, mean, variances, power, self._spectrum.finish(mean))
