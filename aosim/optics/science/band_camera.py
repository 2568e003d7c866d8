"""The camera over a band of wavelengths: one camera for each, and the sum of their images."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aosim.optics.pupil import Pupil
from aosim.optics.science.band import interpolation_weights
from aosim.optics.science.camera import Camera, Images
from aosim.support.arrays import Array
from aosim.support.units import wavenumber


class Channel(NamedTuple):
    """One wavelength of a band."""

    camera: Camera
    wavelength: float  #: m
    weight: float  #: its share of the unaberrated peak


class Band:
    """The cameras of a band, which may have a single wavelength.

    The wavefront is given at the wavelengths `drawn` [m], and is interpolated for each channel.
    """

    def __init__(self, pupil: Pupil, channels: Sequence[Channel], drawn: Sequence[float]) -> None:
        self._pupil = pupil
        self._device = pupil.device
        self._channels = channels
        self.side = channels[0].camera.side
        self.allocate = channels[0].camera.allocate
        self.wavelength = float(np.mean([x.wavelength for x in channels]))  #: m
        self.is_wide = len(channels) > 1
        shares = [interpolation_weights(drawn, channel.wavelength) for channel in channels]
        self._shares = pupil.device.upload(np.array(shares, np.float32))

    def _at(self, channel: int, values: Array) -> Array:
        if len(values) == 1:
            return values[0]
        return (self._shares[channel] @ values.reshape(len(values), -1)).reshape(values.shape[1:])

    def expose(self, paths: Array, amplitudes: Array, out: Images) -> None:
        """Image `paths` [wavelength, frame, case, realization, ...], in metres.

        `amplitudes` have one case, and hold the log amplitude times λ / 2π. Without scintillation
        they have no wavelengths.
        """
        xp = self._device.xp
        first = self._channels[0]
        if not self.is_wide and not len(amplitudes):
            first.camera.expose(paths[0], out)
            return
        variances = self._pupil.mean_square(amplitudes)
        one = self.allocate(paths.shape[1:4]) if self.is_wide else out
        for index, (camera, wavelength, weight) in enumerate(self._channels):
            images = one if index else out
            amplitude = None
            share = xp.full(1, weight, np.float32)
            if len(amplitudes):  # a log-normal amplitude would otherwise add light
                in_each_case = xp.broadcast_to(self._at(index, amplitudes), paths.shape[1:])
                amplitude = xp.ascontiguousarray(in_each_case)
                variance = self._at(index, variances) * wavenumber(wavelength) ** 2
                share = weight * xp.exp(-2 * variance)
            camera.expose(self._at(index, paths), images, amplitude)
            images.dim(share)
            if index:
                out.intensity[...] += one.intensity
                out.peak[...] += one.peak
