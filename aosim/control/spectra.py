"""The turbulence's two-sided spectra, as the Wiener design needs them.

Each is the variance in a [spatial frequency, bin], with the bins in the order of an FFT.
"""

import itertools
import math

import numpy as np
import scipy
from scipy import fft, special

from aosim.support.arrays import Array

_FALSE_ALARM = 1e-4
_WIDTHS = 1, 3, 9, 27, 81, 243  # bins


def complex_waves(named: Array) -> Array:
    """The means of a path times exp(-2πi k·x) [..., frequency], from its named modes."""
    return np.complex64(0.5 + 0.5j) * (named[..., ::2] - np.complex64(1j) * named[..., 1::2])


def without_sensor(
    measured: Array, noise: Array | float, segments: float, window_bins: float
) -> Array:
    """Take the white `noise` and the two-frame average out of a measured spectrum.

    Only what stands out from the noise's own scatter is kept: first single bins, then ever wider
    bands of what is left. `window_bins` is the width in bins of one resolution element.
    """
    level = np.reshape(noise, (-1, 1)) / measured.shape[1]
    found = measured
    if level.any():
        rest = measured - level
        found = np.zeros(measured.shape)
        for width in _WIDTHS:
            # A Hann window ties each bin to its neighbours, and a segment a little to the next.
            freedom = max(1, segments / 1.06) * max(1, width / (1.94 * window_bins))
            threshold = level * (special.gammainccinv(freedom, _FALSE_ALARM) / freedom - 1)
            smooth = scipy.ndimage.uniform_filter1d(rest, width, mode="wrap")
            smooth *= smooth > threshold
            found = found + smooth
            rest = rest - smooth
    return found / np.maximum(np.cos(np.pi * fft.fftfreq(measured.shape[1])) ** 2, 0.1)


def over_winds(power: Array, frequencies: Array, speed: float, direction: float) -> Array:
    """The mean over winds that are off by an rms share of their `speed` and an angle [deg].

    It needs no knowledge of the wind. A faster one stretches each spectrum, and a turned one gives
    each of the `frequencies` [(m, n)] the spectrum of a neighbour at the same radius.
    """
    if direction:
        points = frequencies[:, 0] + 1j * frequencies[:, 1]
        both = np.concatenate([power, np.roll(power[:, ::-1], 1, axis=1)])
        others = np.concatenate([points, -points])
        mixed = np.empty(power.shape)
        for start in range(0, len(points), 256):
            centres = points[start : start + 256, None]
            distance = (np.angle(others / centres, deg=True) / direction) ** 2
            distance += ((np.abs(others) - np.abs(centres)) / 0.4) ** 2
            weights = np.exp(-distance / 2) * (distance < 9)
            weights /= weights.sum(axis=1, keepdims=True)
            mixed[start : start + 256] = scipy.sparse.csr_array(weights) @ both
        power = mixed
    return power @ _stretching(power.shape[1], speed) if speed else power


def _stretching(bins: int, speed: float) -> "scipy.sparse.csr_array":
    """The matrix [from, to] that spreads each bin log-normally, and keeps its variance."""
    reach = math.exp(3 * speed)
    rows = [0]
    columns = [0]
    shares = [1.0]
    for source, sign in itertools.product(range(1, bins // 2 + 1), (1, -1)):
        targets = np.arange(round(source / reach), round(source * reach) + 1)
        inner = special.ndtr(np.log((targets[:-1] + 0.5) / source) / speed)
        weights = np.diff(inner, prepend=0, append=1) / (1 + (2 * source == bins))
        rows += [sign * source % bins] * len(targets)
        columns += (sign * targets % bins).tolist()
        shares += weights.tolist()
    return scipy.sparse.csr_array((shares, (rows, columns)), shape=(bins, bins))
