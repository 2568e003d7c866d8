"""Streams series into the fixed-size sums from which lifetimes are estimated."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from aosim.analysis.spectra import StreamingSpectrum
from aosim.backends.device import Device, Moments
from aosim.support.arrays import Array

SPECTRUM_FRAMES = 4096
MODAL_SPECTRUM_FRAMES = 2048  #: in one segment of a Fourier mode's spectrum

_BINS = 1024  # each series is kept whole at this resolution, for its lowest frequencies


def analyzer_bytes(series: int, frames: int, length: int, itemsize: int = 4) -> int:
    """The memory that an `Analyzer` holds, with transforms of `length` frames."""
    return series * (length * (itemsize + 4) + 8 * min(frames, _BINS) + 3 * 8 * 32)


def slow_cosines(bins: int) -> Array:
    """The slowest orthonormal cosines [cosine, bin] of a record, from half a cycle up."""
    return fft.dct(np.eye(bins), axis=0, norm="ortho")[1 : 1 + bins // 2]


def bin_frames(frames: int) -> int:
    """How many of a record's frames go into each of those bins. Any left over go into none."""
    return math.ceil(frames / _BINS)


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
    """The streaming analyzer, which gathers what a lifetime is estimated from.

    Takes exactly `frames` frames of records [group, run, series], in blocks of any size.

    The runs of a group are independent records of the same process.
    """

    SAVED = "_spectrum", "_moments", "_count"

    def __init__(
        self,
        device: Device,
        shape: tuple[int, int, int],
        frames: int,
        length: int = SPECTRUM_FRAMES,
        dtype: DTypeLike = np.float32,
    ) -> None:
        self._device = device
        self._shape = shape
        self._frames = frames
        self._count = 0
        series = math.prod(shape)
        zeros = device.xp.zeros
        self._spectrum = StreamingSpectrum(device, series, frames, length, dtype=dtype)
        levels = (frames // 4).bit_length()  # at least four means at the longest exposure
        self._bin_frames = bin_frames(frames)
        bins = zeros((frames // self._bin_frames, series))
        pending, sums, squares = zeros((3, levels, series))
        self._moments = Moments(zeros(series), pending, sums, squares, bins)

    def add(self, samples: Array) -> None:
        """Take the next frames."""
        samples = samples.reshape(len(samples), len(self._moments.offset))
        self._spectrum.add(samples)
        if self._count == 0 and len(samples):
            self._moments.offset[:] = samples[0]  # so that a large mean costs no digits
        self._device.accumulate_moments(samples, self._count, self._bin_frames, self._moments)
        self._count += len(samples)

    def finish(self) -> list[Sums]:
        """Each group's sums, on the host."""
        if self._count != self._frames:
            raise ValueError("fewer frames than announced")
        device = self._device
        offset, _, sums, squares, bins = self._moments
        counts = device.upload(self._frames >> np.arange(len(sums))[:, None])
        means = sums / counts
        mean = offset + means[0]
        spectrum = sum_runs(device, self._spectrum.finish(mean), self._shape)
        power = device.upload(slow_cosines(len(bins)) / math.sqrt(self._bin_frames)) @ bins
        power *= power
        variances = (squares / counts - means**2).clip(0, None)
        totals = [sum_runs(device, values, self._shape) for values in (mean, variances, power)]
        return [Sums(self._frames, self._shape[1], *x) for x in zip(*totals, spectrum, strict=True)]


def sum_runs(device: Device, values: Array, shape: tuple[int, int, int]) -> list[Array]:
    """Each group's sum over its runs, on the host, of `values` [..., group * run * series]."""
    records = values.reshape(*values.shape[:-1], *shape)
    groups = (records[..., group, :, :].sum(axis=-2) for group in range(shape[0]))
    return [device.fetch(total) for total in groups]
