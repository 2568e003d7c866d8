"""A wavefront sensor with real optics, a noisy detector and a linear reconstructor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aosim.backends.device import DetectorTables, Device, Matrix, dense
from aosim.loop.stages import Block, Turbulence
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.sensors.head import SensorHead
from aosim.optics.sensors.spatial_filter import SpatialFilter
from aosim.support.arrays import Array


class Calibration(NamedTuple):
    """What calibration tells of a real sensor.

    On the host. Slopes are of images that hold shares of the light.
    """

    reconstructor: Array  #: [mode, slope], in metres, with any optical gains divided out
    reference: Array  #: [slope], of a flat wavefront
    unseen: Array  #: [direction, mode], orthonormal: those too faint to be reconstructed
    optical_gains: Array  #: [mode]
    photon_variance: Array  #: [mode], m² for one photon
    read_variance: Array  #: [mode], m² for one photon and one electron of read noise

    def corrected(self, gains: Array) -> "Calibration":
        """The calibration with these optical gains divided out."""
        return self._replace(
            reconstructor=(self.reconstructor / gains[:, None]).astype(np.float32),
            optical_gains=gains,
            photon_variance=self.photon_variance / gains**2,
            read_variance=self.read_variance / gains**2,
        )

    def noise_variance(self, photons: float, read_noise: float) -> Array:
        """The noise's variance [mode] in m², for a frame's photons and a read noise [e⁻]."""
        return self.photon_variance / photons + self.read_variance * (read_noise / photons) ** 2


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
        one = (1 / noise.photons.ravel()).astype(np.float32)
        is_whole = head.estimator.is_normalised
        self._count = 1 if one.any() else 0  #: of the tables of random numbers in a frame
        if self._count and is_whole:
            self._count += sum([noise.read_noise > 0, noise.excess > 1])
        self._tables = DetectorTables(device.upload(one), noise.read_noise, noise.excess, is_whole)
        self._thresholds = device.upload(one * np.float32(noise.threshold)) if is_whole else None

    def deviates(self, frames: range) -> Array:
        """The random numbers [frame, realization, table, pixel] of some frames."""
        shape = len(frames), len(self._keys), self._count, self._head.optics.side**2
        if not self._count:
            return self._device.empty(*shape)
        table = self._device.normal_table(
            self._keys, frames.start, 0, shape[0], shape[2] * shape[3]
        )
        return self._device.xp.ascontiguousarray(table.transpose(1, 0, 2)).reshape(shape)

    def read(
        self, images: Array, deviates: Array, previous: Array, is_first: bool
    ) -> tuple[Array, Array]:
        """The noisy means of `images` [frame, ...] with the ones before, and their slopes."""
        out = self._device.empty(*images.shape)
        shape = (len(images), -1, deviates.shape[3])
        last = previous.reshape(shape[1:])
        self._device.detect(
            images.reshape(shape), is_first, deviates, self._tables, last, out.reshape(shape)
        )
        return out, self._head.slopes(out, self._thresholds)


class _Prepared(NamedTuple):
    deviates: Array
    amplitudes: Array | None  #: [frame, 1, realization, y, x], of the scintillation


class RealSensor:
    """A wavefront sensor (WFS) with real optics, a noisy detector and a linear reconstructor.

    `gains` scale each realization's measurement. `units` [case, realization] turn a share of the
    light into the unit of the images that are kept. It measures nothing before the frame `opens`.
    """

    SAVED = ("_previous",)
    needs_mirror = needs_pixels = True
    makes_waves = False

    def __init__(
        self,
        head: SensorHead,
        mirror: DeformableMirror,
        calibration: Calibration,
        spatial_filter: SpatialFilter | None,
        noise: SensorNoise,
        units: Array,
        gains: Sequence[float],
        opens: int = 0,
    ) -> None:
        device: Device = mirror.grid.device
        self._head = head
        self._mirror = mirror
        self._device = device
        self._opens = opens
        self.sees_all = not len(calibration.unseen)
        self.side = head.optics.side
        self.signals = head.signals
        self._detector = SensorDetector(device, head, noise)
        self._reconstructor = device.matrix(dense(np.float32(gains[0]) * calibration.reconstructor))
        ratios = np.array(gains, np.float32)[:, None] / np.float32(gains[0])
        self._gains = device.upload(ratios) if np.ptp(gains) else None
        self._filter = spatial_filter
        self._reference = device.upload(calibration.reference)
        self._unseen: Matrix | None = None
        if not self.sees_all:
            directions = dense(calibration.unseen)
            self._unseen = device.serial_matrix(directions, directions.transposed())
        self._units = device.upload(units.astype(np.float32)[..., None, None])
        self._previous = device.zeros(*units.shape, self.side, self.side)

    def prepare(self, turbulence: Turbulence) -> _Prepared:
        """All of the work that does not depend on the mirror."""
        frames = turbulence.frames
        amplitudes = None
        logarithms = turbulence.amplitude
        if logarithms is not None and logarithms.mean is not None:
            seen = self._seen(logarithms.opd(frames))
            amplitudes = self._head.amplitudes(seen, logarithms.mean)[:, None]
        return _Prepared(self._detector.deviates(frames), amplitudes)

    def foresee(self, prepared: _Prepared, is_first: bool) -> None:
        """A block's pseudo-open-loop measurements, if they do not depend on the mirror."""

    def _seen(self, opd: Array) -> Array:
        return opd if self._filter is None else self._filter(opd)

    def _residual(self, block: Block, step: slice) -> Array:
        turbulence = block.turbulence
        opd = self._mirror.surface(block.drive[step])
        self._device.xp.subtract(turbulence.opd(turbulence.frames)[step, None], opd, out=opd)
        return self._seen(opd)

    def measure(self, prepared: _Prepared, block: Block, step: slice) -> None:
        """Fill `measurement` and `seen_command` for a few frames whose commands are known."""
        xp = self._device.xp
        amplitudes = prepared.amplitudes
        now = self._head.images(
            self._residual(block, step), None if amplitudes is None else amplitudes[step]
        )
        first = block.turbulence.frames.start + step.start
        images, slopes = self._detector.read(
            now, prepared.deviates[step], self._previous, first == 0
        )
        slopes -= self._reference
        if block.sensor_image is not None and block.slopes is not None:
            xp.multiply(images, self._units, out=block.sensor_image[step])
            block.slopes[step] = slopes
        self._reconstructor.apply(slopes, block.measurement[step])
        if first < self._opens:
            block.measurement[step][: self._opens - first] = 0
        if self._gains is not None:
            block.measurement[step] *= self._gains
        if self._unseen is not None:
            command = block.command[step]
            xp.subtract(command, self._unseen.apply(command), out=block.seen_command[step])
