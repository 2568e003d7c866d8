"""A wavefront sensor with real optics, a noisy detector and a linear reconstructor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aosim.backends.device import Device, Matrix, Rounded, dense, rounded
from aosim.loop.stages import Block, Turbulence
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.sensors.detector import SensorDetector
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

    def rounded_reconstructor(self) -> Rounded:
        """The reconstructor in 8 bits, which errs by about 1 % of what it measures."""
        return rounded(self.reconstructor, by_row=True)

    def noise_variance(self, photons: float, read_noise: float) -> Array:
        """The noise's variance [mode] in m², for a frame's photons and a read noise [e⁻]."""
        return self.photon_variance / photons + self.read_variance * (read_noise / photons) ** 2


class _Prepared(NamedTuple):
    deviates: Array
    amplitudes: Array | None  #: [frame, 1, realization, y, x], of the scintillation


class RealSensor:
    """A wavefront sensor (WFS) with real optics, a noisy detector and a linear reconstructor.

    `gains` scale each realization's measurement. `units` [case, realization] turn a share of the
    light into the unit of the images that are kept. It measures nothing before the frame `opens`.
    If it `is_rounded`, its reconstructor has 8 bits.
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
        detector: SensorDetector,
        units: Array,
        gains: Sequence[float],
        opens: int = 0,
        is_rounded: bool = False,
    ) -> None:
        device: Device = mirror.grid.device
        self._head = head
        self._mirror = mirror
        self._device = device
        self._opens = opens
        self.sees_all = not len(calibration.unseen)
        self.side = head.optics.side
        self.signals = head.signals
        self._detector = detector
        if is_rounded:
            matrix = calibration.rounded_reconstructor()
            matrix = matrix._replace(row_scales=gains[0] * matrix.row_scales)
            self._reconstructor = device.rounded_matrix(matrix)
        else:
            values = np.float32(gains[0]) * calibration.reconstructor
            self._reconstructor = device.matrix(dense(values))
        ratios = np.array(gains, np.float32)[:, None] / np.float32(gains[0])
        self._gains = device.upload(ratios) if np.ptp(gains) else None
        self._filter = spatial_filter
        self._reference = device.upload(calibration.reference)
        self._unseen: Matrix | None = None
        if not self.sees_all:
            directions = dense(calibration.unseen)
            self._unseen = device.serial_matrix(directions, directions.transposed())
        self._units = device.upload(units.astype(np.float32)[..., None, None])
        self._previous = device.zeros(*units.shape, *detector.frame_shape)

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
        now = self._detector.expose(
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
