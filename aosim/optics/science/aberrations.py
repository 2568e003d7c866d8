"""Aberrations that the science camera sees and the sensor does not."""

import functools

import numpy as np

from aosim.atmosphere.knots import KNOTS, SPACING, knot_weights
from aosim.optics.aperture import airy_field
from aosim.optics.masks import area_means
from aosim.optics.propagation import fourier_matrix, pupil_coordinates, separable_product
from aosim.optics.pupil import Pupil
from aosim.optics.whole_pupil import WholePupil
from aosim.support.arrays import Array, padded

#: Random aberrations are drawn on so many pixels across the pupil, whatever the grid. So they have
#: waves of up to half as many cycles along each axis, and their rms is that of this band.
DRAWN_PIXELS = 128


def _amplitudes(exponent: float) -> Array:
    """The amplitude of each wave that is drawn, in the order of an FFT along both axes."""
    axis = np.fft.fftfreq(DRAWN_PIXELS) * DRAWN_PIXELS
    return np.maximum(np.hypot(axis[:, None], axis), 1) ** (-exponent / 2)


def _to_grid(pixels: int) -> Array:
    """The matrix [pixel, drawn pixel] that keeps those waves which a grid of `pixels` holds."""
    cycles = np.fft.fftfreq(DRAWN_PIXELS) * DRAWN_PIXELS
    cycles = cycles[(abs(cycles) < pixels / 2) | (pixels >= DRAWN_PIXELS)]
    there, back = (fourier_matrix(cycles, pupil_coordinates(x)) for x in (DRAWN_PIXELS, pixels))
    return (back.conj().T @ there).real / DRAWN_PIXELS


@functools.lru_cache(maxsize=16)
def unresolved_share(exponent: float, pixels: int) -> float:
    """The mean share of a random aberration's variance that is too fine for a grid of `pixels`."""
    if pixels >= DRAWN_PIXELS:
        return 0.0
    axis = abs(np.fft.fftfreq(DRAWN_PIXELS) * DRAWN_PIXELS)
    piston = airy_field(np.hypot(axis[:, None], axis), 0) ** 2
    power = _amplitudes(exponent) ** 2 * (1 - piston)
    return float(power[np.maximum(axis[:, None], axis) >= pixels / 2].sum() / power.sum())


class Aberrations:
    """Non-common-path aberrations (NCPA), which only the science camera sees.

    A `static` and a `drifting` path [m rms], whose spectra fall as frequency ** -`exponent`.

    The drift's autocorrelation is exp(-(t / `drift_frames`)²). `static_key` is one stream's, and
    `drift_keys` are each realization's. A `measured` map [y, x], in metres, adds to them.
    """

    def __init__(
        self,
        pupil: Pupil,
        exponent: float,
        static: float,
        static_key: Array,
        drifting: float,
        drift_frames: float,
        drift_keys: Array,
        measured: Array | None = None,
    ) -> None:
        self._pupil = pupil
        self._device = pupil.device
        self._drifting = drifting
        self._spacing = SPACING * drift_frames
        upload = self._device.upload
        self._filter = upload(_amplitudes(exponent)[:, : DRAWN_PIXELS // 2 + 1].astype("c8"))
        middle = (pupil.pixels - 1) / 2
        lit = area_means(pupil.mask.astype(float), DRAWN_PIXELS, (middle, middle), pupil.pixels)
        self._drawn_pupil = WholePupil(self._device, lit)
        to_grid = _to_grid(pupil.pixels).astype(np.float32)
        self._to_grid = upload(to_grid), upload(padded(to_grid.T))
        #: The folded OPD [1, ...] that never changes, in metres.
        self.static = np.float32(static) * self._draw(self._device.upload(static_key), 0)
        if measured is not None:
            self.static += pupil.fold(self._device.upload(padded(measured[None])))
        draw = functools.partial(self._draw, self._device.upload(drift_keys))
        self._knot = functools.lru_cache(maxsize=2 * KNOTS)(draw)

    def _draw(self, keys: Array, number: int) -> Array:
        """A random OPD [key, ...] of unit rms for each of the `keys`, in folded form."""
        device = self._device
        shape = DRAWN_PIXELS, DRAWN_PIXELS
        noise = device.normal_table(keys, number * DRAWN_PIXELS, 0, *shape)
        drawn = device.fft.irfft2(device.fft.rfft2(noise) * self._filter, shape)
        variance = self._drawn_pupil.mean_square(self._drawn_pupil.fold(drawn))
        drawn /= device.xp.sqrt(variance)[:, None, None]
        return self._pupil.fold(separable_product(self._to_grid[0], drawn, self._to_grid[1]))

    def __call__(self, frames: range) -> Array:
        """The folded OPD [m] in some `frames`, which broadcasts to [frame, realization, ...]."""
        if not self._drifting:
            return self.static[None]
        newest = np.array(frames) / self._spacing
        knots = np.unique(newest.astype(int)[:, None] - np.arange(KNOTS))
        weights = self._drifting * knot_weights(newest[:, None] - knots)
        shapes = self._device.xp.stack([self._knot(knot) for knot in knots.tolist()])
        drift = self._device.upload(weights.astype(np.float32)) @ shapes.reshape(len(knots), -1)
        return drift.reshape(len(frames), *shapes.shape[1:]) + self.static
