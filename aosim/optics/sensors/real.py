"""A wavefront sensor with real optics, a noisy detector and a linear reconstructor."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

import numpy as np

from aosim.arrays import Array, stacked
from aosim.device import Device, Factor, Matrix, Submatrix
from aosim.loop.stages import Block, Turbulence
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.propagation import complex_field
from aosim.optics.pupil import Pupil


class WavefrontSensorOptics(Protocol):
    """The optics of a wavefront sensor (WFS) on a device, and how its pixels make signals."""

    side: int  #: of the detector
    cells: Array  #: [cell, k] on the host: the flat indices of its pixels
    weights: Array  #: [k, signal] on the host: of those pixels in each of its signals

    def images(self, fields: Array) -> Array:
        """The share of the light in each pixel [image, y, x], for fields in the pupil."""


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
        """The noise's variance [mode], in m², for the photons of a frame and a read noise in
        electrons.
        """
        return self.photon_variance / photons + self.read_variance * (read_noise / photons) ** 2


class SensorHead:
    """A sensor's optics with the sums that make its signals, and no noise.

    From paths over the pupil to images at `wavelength` [m], and from images to slopes.
    """

    def __init__(
        self, pupil: Pupil, optics: WavefrontSensorOptics, wavelength: float, threads: int = 1
    ) -> None:
        self.optics, self.wavelength, self._pupil = optics, wavelength, pupil
        upload = pupil.device.upload
        self._amplitude = upload(pupil.mask.astype(np.float32))
        self._cells = upload(optics.cells.astype(np.int32))
        self._weights = upload(optics.weights.astype(np.float32))
        self._threads = ThreadPoolExecutor(threads - 1) if threads > 1 else None
        self._shares = threads

    def amplitudes(self, logarithms: Array) -> Array:
        """The field's modulus [..., y, x], from the parts of a log amplitude times λ / 2π [m].

        It keeps the pupil's total light.
        """
        xp, scale = self._pupil.device.xp, np.float32(2 * np.pi / self.wavelength)
        moduli = xp.exp(self._pupil.unfold(logarithms) * scale) * self._amplitude
        light = (moduli * moduli).sum(axis=(-2, -1), keepdims=True)
        moduli *= xp.sqrt(np.float32((self._pupil.mask.astype(float) ** 2).sum()) / light)
        return moduli

    def images(self, parts: Array, amplitudes: Array | None = None) -> Array:
        """The images [..., y, x] of the paths `parts` [m], as shares of the light.

        Any `amplitudes` of scintillation broadcast to the paths.
        """
        device, side, each = self._pupil.device, self.optics.side, stacked(parts, 3)
        out, step = device.empty(len(each), side, side), device.chunk_frames(1 << 30)

        if amplitudes is not None:
            shape = amplitudes.shape[-2:]
            amplitudes = device.xp.broadcast_to(amplitudes, parts.shape[:-3] + shape).reshape(
                -1, *shape
            )

        def work(share: int) -> None:
            for start in range(share * step, len(each), self._shares * step):
                paths = self._pupil.unfold(each[start : start + step])
                moduli = self._amplitude if amplitudes is None else amplitudes[start : start + step]
                field = complex_field(device, paths, moduli, self.wavelength)
                out[start : start + step] = self.optics.images(field)

        others = range(1, min(self._shares, len(each)))
        helpers = [self._threads.submit(work, share) for share in others] if self._threads else []
        work(0)
        for helper in helpers:
            helper.result()
        return out.reshape(*parts.shape[:-3], side, side)

    def slopes(self, images: Array) -> Array:
        """The signals [..., slope] of some images.

        The star's flux is steady and known, so they are linear in the image.
        """
        flat = images.reshape(-1, self.optics.side**2)
        pixels = self._pupil.device.xp.take(flat, self._cells, axis=1)
        signals = pixels.reshape(-1, len(self._weights)) @ self._weights
        return signals.reshape(*images.shape[:-2], -1)


def _dense(values: Array) -> Factor:
    rows, columns = values.shape
    return Factor((rows, columns), [Submatrix(np.arange(rows), np.arange(columns), values)])


class SensorNoise(NamedTuple):
    """The light and the noise at a real sensor's detector."""

    photons: Array  #: [case, realization] in a frame, and perhaps infinite
    read_noise: float  #: electrons rms
    keys: Array  #: of each realization's random numbers
    in_shares: Array  #: [case, realization]: whether images are given as shares, not as electrons


class _Prepared(NamedTuple):
    deviates: Array | None  #: [frame, 1, realization, pixel], of the noise
    amplitudes: Array | None  #: [frame, 1, realization, y, x], of the scintillation


class RealSensor:
    """A wavefront sensor (WFS) with real optics, a noisy detector and a linear reconstructor.

    `gain` scales the measurement.

    The noise is Gaussian with Poisson's variance. Whole counts would let a rounding error move a
    photon, and the loop would grow that until two devices disagreed.
    """

    SAVED = ("_previous",)
    needs_mirror = True

    def __init__(
        self,
        head: SensorHead,
        mirror: DeformableMirror,
        calibration: Calibration,
        spatial_filter: bool,
        noise: SensorNoise,
        gain: float,
    ) -> None:
        device: Device = mirror.grid.device
        self._head, self._mirror, self._device = head, mirror, device
        self.needs_pixels, self.sees_all = not spatial_filter, not len(calibration.unseen)
        self.side = head.optics.side
        self._reconstructor = device.matrix(_dense(np.float32(gain) * calibration.reconstructor))
        self._reference = device.upload(calibration.reference)
        self._unseen: Matrix | None = None
        if not self.sees_all:
            directions = _dense(calibration.unseen)
            self._unseen = device.matrix(directions, directions.transposed())
        photons, read_noise, noise_keys, in_shares = noise
        one = 1 / photons[..., None, None]  # a photon's share of the light
        self._is_noisy, self._noise_keys = one.any(), device.upload(noise_keys)
        levels = one, (read_noise * one) ** 2, np.where(in_shares, 1, photons)[..., None, None]
        self._one, self._floor, self._counts = (device.upload(x.astype(np.float32)) for x in levels)
        self._previous = device.zeros(*photons.shape, self.side, self.side)

    def prepare(self, turbulence: Turbulence) -> _Prepared:
        """All of the work that does not depend on the mirror."""
        frames, side, noise, amplitudes = turbulence.frames, self.side, None, None
        if self._is_noisy:
            noise = self._device.normal_table(
                self._noise_keys, frames.start, 0, len(frames), side**2
            )
            noise = noise.transpose(1, 0, 2)[:, None]
        if (logarithms := turbulence.amplitude) is not None:
            parts = (
                logarithms.parts(frames)
                if self.needs_pixels
                else self._filtered(logarithms.fourier)
            )
            amplitudes = self._head.amplitudes(parts)[:, None]
        return _Prepared(noise, amplitudes)

    def foresee(self, prepared: _Prepared, is_first: bool) -> None:
        """A block's pseudo-open-loop measurements, if they do not depend on the mirror."""

    def _filtered(self, vectors: Array) -> Array:
        parts = self._device.empty(*vectors.shape[:-1], *self._mirror.grid.pupil.parts_shape)
        self._mirror.grid.low_pass(vectors, parts)
        return parts

    def _residual(self, block: Block, step: slice) -> Array:
        air = block.turbulence
        if not self.needs_pixels:
            return self._filtered(air.fourier[step, None] - block.mirror_fourier[step])
        parts = self._mirror.surface(block.drive[step])
        return self._device.xp.subtract(air.parts(air.frames)[step, None], parts, out=parts)

    def measure(self, prepared: _Prepared, block: Block, step: slice) -> None:
        """Fill `measurement` and `seen_command` for a few frames whose commands are known."""
        deviates, amplitudes = (None if x is None else x[step] for x in prepared)
        xp, now = self._device.xp, self._head.images(self._residual(block, step), amplitudes)
        is_first = block.turbulence.frames.start + step.start == 0
        images = xp.concatenate([now[:1] if is_first else self._previous[None], now[:-1]])
        self._previous[...] = now[-1]
        images += now
        images *= 0.5
        if deviates is not None:
            noise = xp.sqrt(abs(images) * self._one + self._floor)
            noise *= deviates.reshape(len(now), 1, *now.shape[2:])
            images += noise
        if block.sensor_image is not None:
            xp.multiply(images, self._counts, out=block.sensor_image[step])
        slopes = self._head.slopes(images) - self._reference
        self._reconstructor.apply(slopes, block.measurement[step])
        if self._unseen is not None:
            command = block.command[step]
            xp.subtract(command, self._unseen.apply(command), out=block.seen_command[step])
