"""A real sensor's detector: the two frames that it averages, and its noise."""

from typing import NamedTuple

import numpy as np

from aosim.backends.device import DetectorTables, Device, SlopeMoments
from aosim.optics.sensors.head import SensorHead
from aosim.support.arrays import Array


class SensorNoise(NamedTuple):
    """The light and the noise at a real sensor's detector."""

    photons: Array  #: [case, realization] in a frame, and perhaps infinite
    read_noise: float  #: electrons rms
    excess: float  #: the factor on the photons' variance
    threshold: float  #: electrons
    keys: Array  #: of each realization's random numbers


class SensorDetector:
    """A real sensor's detector, whose images are shares of the light.

    Linear slopes need only Poisson's variance, so their noise is Gaussian, and two devices agree.
    Normalised ones get whole counts. A rounding error can then move a photon, and the loop grows
    that until two devices agree only in their statistics.
    """

    def __init__(self, device: Device, head: SensorHead, noise: SensorNoise) -> None:
        self._device = device
        self._head = head
        self._keys = device.upload(noise.keys)
        self.frame_shape = head.optics.side, head.optics.side
        self._drawn = head.optics.side**2  #: deviates in each table
        one = (1 / noise.photons.ravel()).astype(np.float32)
        is_whole = head.estimator.is_normalised
        self._count = 1 if one.any() else 0  #: of the tables of random numbers in a frame
        if self._count and is_whole:
            self._count += sum([noise.read_noise > 0, noise.excess > 1])
        self._tables = DetectorTables(device.upload(one), noise.read_noise, noise.excess, is_whole)
        self._thresholds = device.upload(one * np.float32(noise.threshold)) if is_whole else None

    def deviates(self, frames: range) -> Array:
        """The random numbers [frame, realization, table, pixel] of some frames."""
        shape = len(frames), len(self._keys), self._count, self._drawn
        if not self._count:
            return self._device.empty(*shape)
        table = self._device.normal_table(
            self._keys, frames.start, 0, shape[0], shape[2] * shape[3]
        )
        return self._device.xp.ascontiguousarray(table.transpose(1, 0, 2)).reshape(shape)

    def expose(self, opd: Array, amplitudes: Array | None) -> Array:
        """What each of the paths `opd` [m] would give by itself, as [..., *frame_shape]."""
        return self._head.images(opd, amplitudes)

    def read(
        self, exposed: Array, deviates: Array, previous: Array, is_first: bool
    ) -> tuple[Array | None, Array]:
        """The noisy means of the `exposed` frames with the ones before, and their slopes."""
        out = self._device.empty(*exposed.shape)
        shape = (len(exposed), -1, deviates.shape[3])
        last = previous.reshape(shape[1:])
        self._device.detect(
            exposed.reshape(shape), is_first, deviates, self._tables, last, out.reshape(shape)
        )
        return out, self._head.slopes(out, self._thresholds)


class SlopeDetector(SensorDetector):
    """A detector whose linear slopes come from a `shortcut`, with no image.

    A sum of Gaussian pixels is Gaussian, so one deviate for each slope gives it the same noise.
    """

    def __init__(
        self, device: Device, head: SensorHead, noise: SensorNoise, shortcut: SlopeMoments
    ) -> None:
        super().__init__(device, head, noise)
        self._shortcut = shortcut
        self.frame_shape = 2, head.signals
        self._drawn = head.signals
        read_noise = noise.read_noise * float(np.linalg.norm(head.weights[0]))
        self._tables = self._tables._replace(read_noise=read_noise)

    def expose(self, opd: Array, amplitudes: Array | None) -> Array:
        """What each of the paths `opd` [m] would give by itself, as [..., *frame_shape]."""
        moments = self._head.moments(self._shortcut, opd, amplitudes)
        return moments.reshape(*opd.shape[:-3], *self.frame_shape)

    def read(
        self, exposed: Array, deviates: Array, previous: Array, is_first: bool
    ) -> tuple[Array | None, Array]:
        """No images, and the noisy mean slopes of the `exposed` frames with the ones before."""
        out = self._device.empty(*exposed.shape[:-2], self._drawn)
        moments = exposed.reshape(len(exposed), -1, *self.frame_shape)
        last = previous.reshape(moments.shape[1:])
        slopes = out.reshape(len(exposed), -1, self._drawn)
        self._device.detect_slopes(moments, is_first, deviates, self._tables, last, slopes)
        return None, out
