"""Aberrations that the science camera sees and the sensor does not."""

import functools

import numpy as np

from aosim.atmosphere.knots import KNOTS, SPACING, knot_weights
from aosim.optics.pupil import Pupil
from aosim.support.arrays import Array, padded, round_up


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
        pixels = pupil.pixels
        self._drifting = drifting
        self._spacing = SPACING * drift_frames
        cycles = np.hypot(np.fft.fftfreq(pixels)[:, None], np.fft.rfftfreq(pixels)) * pixels
        self._filter = self._device.upload(
            (np.maximum(cycles, 1) ** (-exponent / 2)).astype(np.complex64)
        )
        self._static = np.float32(static) * self._draw(self._device.upload(static_key), 0)
        if measured is not None:
            self._static += pupil.fold(self._device.upload(padded(measured[None])))
        draw = functools.partial(self._draw, self._device.upload(drift_keys))
        self._knot = functools.lru_cache(maxsize=2 * KNOTS)(draw)

    def _draw(self, keys: Array, number: int) -> Array:
        """A random OPD [key, ...] of unit rms for each of the `keys`, in folded form."""
        device = self._device
        pupil = self._pupil
        pixels = self._pupil.pixels
        noise = device.normal_table(keys, number * pixels, 0, pixels, pixels)
        images = device.zeros(len(keys), pixels, round_up(pixels))
        spectrum = device.fft.rfft2(noise) * self._filter
        images[..., :pixels] = device.fft.irfft2(spectrum, (pixels, pixels))
        opd = pupil.fold(images)
        return opd / device.xp.sqrt(pupil.mean_square(opd))[:, None, None, None]

    def __call__(self, frames: range) -> Array:
        """The folded OPD [m] in some `frames`, which broadcasts to [frame, realization, ...]."""
        if not self._drifting:
            return self._static[None]
        newest = np.array(frames) / self._spacing
        knots = np.unique(newest.astype(int)[:, None] - np.arange(KNOTS))
        weights = self._drifting * knot_weights(newest[:, None] - knots)
        shapes = self._device.xp.stack([self._knot(knot) for knot in knots.tolist()])
        drift = self._device.upload(weights.astype(np.float32)) @ shapes.reshape(len(knots), -1)
        return drift.reshape(len(frames), *shapes.shape[1:]) + self._static
