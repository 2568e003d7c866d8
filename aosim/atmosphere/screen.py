"""An endless von Kármán screen, any part of which can be made at any time.

The spectrum is cut into bands. Each band is white noise, fixed by its position, under a short
filter, on a grid four times coarser than the last. The values are coefficients of cubic B-splines,
and a coarse spline is exactly a fine one too, so the bands add up on the finest grid. Patches that
overlap therefore agree, and nothing repeats.
"""

import functools
import math

import numpy as np
from scipy import fft

from aosim.arrays import Array
from aosim.atmosphere.spectrum import path_spectrum
from aosim.cpu.random import normal_table, stream_key

_RATIO = 4
_REACH = 32  # half-width of the filters; with the crossover, it gives the spectrum to 0.4 %
_CROSSOVER = 0.21  # cycles per sample of the coarser band, above which its spline aliases
_MOST_BANDS = 20  # scales beyond 4**20 pixels add under 0.1 % to the tilt of any pupil
_SPARE = 24  # samples that a coarse band keeps around each request, for the next ones


def band_count(pitch: float, outer_scale: float) -> int:
    """Bands needed before one filter spans the outer scale; both lengths in one unit."""
    ratio = min(outer_scale / (pitch * _REACH / 2), float(_RATIO) ** _MOST_BANDS)
    return min(1 + max(0, math.ceil(math.log(ratio, _RATIO))), _MOST_BANDS)


@functools.lru_cache(maxsize=256)
def band_filter(pitch: float, outer_scale: float, band: int) -> Array:
    """Taps that turn unit noise into one band's spline coefficients [m], for r0 = 1 m."""
    spacing = pitch * _RATIO**band
    axis = fft.fftfreq(8 * _REACH)
    frequency = np.hypot(axis[:, None], axis)
    frequency[0, 0] = 1e-9  # the band is empty there, but an infinite outer scale is not finite

    def above(crossover: float) -> Array:
        return np.expm1(-((frequency / crossover) ** 3)) ** 2

    last = band == band_count(pitch, outer_scale) - 1 and band < _MOST_BANDS - 1
    share = np.ones_like(frequency) if last else above(_CROSSOVER / _RATIO)
    if band > 0:
        share = np.maximum(share - above(_CROSSOVER), 0)
    amplitude = np.sqrt(share * path_spectrum(frequency / spacing, outer_scale)) / spacing
    spline_response = np.outer(np.sinc(axis), np.sinc(axis)) ** 4
    offsets = np.arange(-_REACH, _REACH + 1)
    taper = np.cos(np.pi * np.clip(np.abs(offsets) / (_REACH + 1) - 0.5, 0, None)) ** 2
    taps = fft.ifft2(amplitude / spline_response).real[np.ix_(offsets, offsets)]
    return taps * np.outer(taper, taper)


@functools.lru_cache(maxsize=32)
def _filter_response(pitch: float, outer_scale: float, band: int, shape: tuple[int, int]) -> Array:
    response = fft.rfft2(band_filter(pitch, outer_scale, band), shape)
    return response.astype(np.complex128 if band else np.complex64)


def _refine(coarse: Array, start: int, count: int) -> Array:
    """Fine coefficients start, start + 1, ... along axis 0, transposed.

    `coarse` begins at sample start // 4 - 1. The taps are those of a box convolved four times.
    """
    taps = np.array([[10, 44, 10, 0], [4, 40, 20, 0], [1, 31, 31, 1], [0, 20, 40, 4]]) / 64
    windows = np.lib.stride_tricks.sliding_window_view(coarse, 4, axis=0).transpose(0, 2, 1)
    fine = (taps @ windows).reshape(-1, coarse.shape[1])
    return fine[start % _RATIO :][:count].T


class Screen:
    """One layer's optical path [m] for r0 = 1 m at 500 nm, on a grid of `pitch` [m]."""

    def __init__(self, pitch: float, outer_scale: float, seed: int, *labels: int) -> None:
        self._pitch, self._outer_scale = pitch, outer_scale
        bands = range(band_count(pitch, outer_scale))
        self._keys = [stream_key(seed, *labels, band) for band in bands]
        self._kept: dict[int, tuple[int, int, Array]] = {}

    def coefficients(self, top: int, left: int, rows: int, columns: int) -> Array:
        """A patch of spline coefficients, in float64 because its piston may be huge."""
        return self._make(0, top, left, rows, columns)

    def _make(self, band: int, top: int, left: int, rows: int, columns: int) -> Array:
        """The sum of this band and all coarser ones, on this band's grid."""
        height, width = rows + 2 * _REACH, columns + 2 * _REACH
        shape = fft.next_fast_len(height, real=True), fft.next_fast_len(width, real=True)
        noise = normal_table(self._keys[band], top - _REACH, left - _REACH, *shape)
        spectrum = fft.rfft2(noise.astype(np.float64) if band else noise)
        spectrum *= _filter_response(self._pitch, self._outer_scale, band, shape)
        detail = fft.irfft2(spectrum, shape)[2 * _REACH : height, 2 * _REACH : width]
        if band + 1 == len(self._keys):
            return detail.astype(np.float64)
        corner = top // _RATIO - 1, left // _RATIO - 1
        coarse = self._fetch(band + 1, *corner, rows // _RATIO + 5, columns // _RATIO + 5)
        return detail + _refine(_refine(coarse.T, left, columns).copy(), top, rows).T

    def _fetch(self, band: int, top: int, left: int, rows: int, columns: int) -> Array:
        """Like `_make`, but out of the band's last patch when that covers the request."""
        if band in self._kept:
            kept_top, kept_left, patch = self._kept[band]
            y, x = top - kept_top, left - kept_left
            if 0 <= y <= patch.shape[0] - rows and 0 <= x <= patch.shape[1] - columns:
                return patch[y : y + rows, x : x + columns]
        spare = _SPARE if band > 1 else 0  # the wind leaves band 1's patch at every request
        patch = self._make(band, top - spare, left - spare, rows + 2 * spare, columns + 2 * spare)
        self._kept[band] = top - spare, left - spare, patch
        return patch[spare : spare + rows, spare : spare + columns]
