"""An endless von Kármán screen, any part of which can be made at any time.

The spectrum is cut into bands. Each band is white noise, fixed by its position, under a short
filter, on a grid four times coarser than the last. The values are coefficients of cubic B-splines,
and a coarse spline is exactly a fine one too, so the bands add up on the finest grid. Patches that
overlap therefore agree, and nothing repeats.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from aosim.atmosphere.spectrum import path_spectrum, variance_beyond
from aosim.backends.device import Device
from aosim.support.arrays import Array
from aosim.support.seeds import stream_keys

RATIO = 4
REACH = 32  # half-width of the filters; with the crossover, it gives the spectrum to 0.4 %
_CROSSOVER = 0.21  # cycles per sample of the coarser band, above which its spline aliases
_MOST_BANDS = 20  # scales beyond 4**20 pixels add under 0.1 % to the tilt of any pupil
_SPARE = 48  # samples that a coarse band makes beyond each request, for the next ones


def band_count(pitch: float, outer_scale: float) -> int:
    """Bands needed before one filter spans the outer scale; both lengths in one unit."""
    ratio = min(outer_scale / (pitch * REACH / 2), float(RATIO) ** _MOST_BANDS)
    return min(1 + max(0, math.ceil(math.log(ratio, RATIO))), _MOST_BANDS)


@functools.lru_cache(maxsize=256)
def band_filter(pitch: float, outer_scale: float, band: int) -> Array:
    """Taps that turn unit noise into one band's spline coefficients [m], for r0 = 1 m."""
    spacing = pitch * RATIO**band
    axis = fft.fftfreq(8 * REACH)
    frequency = np.hypot(axis[:, None], axis)
    frequency[0, 0] = 1e-9  # the band is empty there, but an infinite outer scale is not finite

    def above(crossover: float) -> Array:
        return np.expm1(-((frequency / crossover) ** 3)) ** 2

    last = band == band_count(pitch, outer_scale) - 1 and band < _MOST_BANDS - 1
    share = np.ones_like(frequency) if last else above(_CROSSOVER / RATIO)
    if band > 0:
        share = np.maximum(share - above(_CROSSOVER), 0)
    amplitude = np.sqrt(share * path_spectrum(frequency / spacing, outer_scale)) / spacing
    spline_response = np.outer(np.sinc(axis), np.sinc(axis)) ** 4
    offsets = np.arange(-REACH, REACH + 1)
    taper = np.cos(np.pi * np.clip(np.abs(offsets) / (REACH + 1) - 0.5, 0, None)) ** 2
    taps = fft.ifft2(amplitude / spline_response).real[np.ix_(offsets, offsets)]
    return taps * np.outer(taper, taper)


@functools.lru_cache(maxsize=256)
def unresolved_variance(pitch: float, outer_scale: float) -> float:
    """The path's variance [m²] that a screen of this `pitch` [m] lacks, for r0 = 1 m at 500 nm.

    It is the power beyond the Nyquist frequency, less what the splines' own images put there.
    """
    axis = (np.arange(64) + 0.5) / 128
    images = ((axis / (axis + np.arange(-3, 4)[:, None])) ** 8).sum(axis=0)
    power = path_spectrum(np.hypot(axis[:, None], axis) / pitch, outer_scale) / pitch**2
    held = (power * (np.outer(images, images) - 1)).mean()
    return variance_beyond(0.5 / pitch, outer_scale) - float(held)


def refinement(fine: int) -> Array:
    """The matrix from coarse coefficients, starting at -1, to `fine` + 3 fine ones, starting at 0.

    Its taps are those of a box convolved four times.
    """
    taps = np.array([[10, 44, 10, 0], [4, 40, 20, 0], [1, 31, 31, 1], [0, 20, 40, 4]]) / 64
    matrix = np.zeros((fine + RATIO - 1, fine // RATIO + 5))
    rows = np.arange(len(matrix))[:, None]
    matrix[rows, rows // RATIO + np.arange(4)] = taps[rows[:, 0] % RATIO]
    return matrix


class Screen:
    """One layer's optical path [m] for r0 = 1 m at 500 nm, on a grid of `pitch` [m].

    There is one realization for each tuple of `labels`.
    """

    def __init__(
        self,
        device: Device,
        pitch: float,
        outer_scale: float,
        seed: int,
        labels: Sequence[tuple[int, ...]],
    ) -> None:
        self._device = device
        self._pitch = pitch
        self._outer_scale = outer_scale
        bands = range(band_count(pitch, outer_scale))
        keys = [stream_keys(seed, [(*label, band) for label in labels]) for band in bands]
        self._keys = self._first_keys = device.upload(np.array(keys))
        self._sheet = 0
        self._kept: dict[int, tuple[tuple[int, ...], Array]] = {}
        # A band is always asked for the same size, so these stay small.
        self._responses: dict[tuple[int, tuple[int, int]], Array] = {}
        self._refinements: dict[int, Array] = {}

    def coefficients(self, top: int, left: int, rows: int, columns: int, sheet: int = 0) -> Array:
        """Spline coefficients [realization, y, x], in float64 because their piston may be huge.

        Each `sheet` is an independent screen.
        """
        if sheet != self._sheet:
            self._sheet = sheet
            self._kept = {}
            self._keys = self._first_keys ^ np.uint32(sheet % 2**32)
        return self._make(0, top, left, rows, columns)

    def _make(self, band: int, top: int, left: int, rows: int, columns: int) -> Array:
        """The sum of this band and all coarser ones, on this band's grid."""
        device = self._device
        height = rows + 2 * REACH
        width = columns + 2 * REACH
        shape = fft.next_fast_len(height, real=True), fft.next_fast_len(width, real=True)
        noise = device.normal_table(self._keys[band], top - REACH, left - REACH, *shape)
        spectrum = device.fft.rfft2(noise.astype(np.float64) if band else noise)
        spectrum *= self._response(band, shape)
        detail = device.fft.irfft2(spectrum, shape)[:, 2 * REACH : height, 2 * REACH : width]
        if band + 1 == len(self._keys):
            return detail.astype(np.float64)
        corner = top // RATIO - 1, left // RATIO - 1
        coarse = self._fetch(band + 1, *corner, rows // RATIO + 5, columns // RATIO + 5)
        return detail + self._refine(self._refine(coarse, top, rows), left, columns)

    def _response(self, band: int, shape: tuple[int, int]) -> Array:
        if (band, shape) not in self._responses:
            response = fft.rfft2(band_filter(self._pitch, self._outer_scale, band), shape)
            precision = np.complex128 if band else np.complex64
            self._responses[band, shape] = self._device.upload(response.astype(precision))
        return self._responses[band, shape]

    def _refine(self, coarse: Array, start: int, count: int) -> Array:
        """Fine coefficients from `start` on along axis 1, which becomes the last axis."""
        if count not in self._refinements:
            self._refinements[count] = self._device.upload(refinement(count))
        matrix = self._refinements[count][start % RATIO :][:count]
        lines = coarse.transpose(0, 2, 1).reshape(-1, coarse.shape[1])
        return (lines @ matrix.T).reshape(len(coarse), -1, count)

    def _fetch(self, band: int, top: int, left: int, rows: int, columns: int) -> Array:
        """Like `_make`, but cut from a larger patch, which is kept for the next requests.

        Patches lie on a fixed grid, so that a resumed run rounds just as an unbroken one does.
        """
        grid = _SPARE if band > 1 else 1  # the wind leaves band 1's patch at every request
        y = top % grid
        x = left % grid
        request = top - y, left - x, rows + grid - 1, columns + grid - 1
        if band not in self._kept or self._kept[band][0] != request:
            self._kept[band] = request, self._make(band, *request)
        return self._kept[band][1][:, y : y + rows, x : x + columns]
