"""A pupil of any shape, whose images are kept whole."""

import numpy as np

from aosim.arrays import Array, padded
from aosim.device import Device
from aosim.optics.pupil import Pupil


class WholePupil:
    """`mask` [y, x] is the open share of each pixel, which is its weight in every mean.

    It serves wherever a `Pupil` does. An image has one "part", which is the image itself.
    """

    def __init__(self, device: Device, mask: Array) -> None:
        self.device, self.mask, self.pixels = device, mask, len(mask)
        self.area = float(mask.sum(dtype=float))
        #: Of the rows and columns, in diameters from the centre.
        self.coordinates = (np.arange(self.pixels) - (self.pixels - 1) / 2) / self.pixels
        self.weight = mask.astype(float) / self.area
        self.support = device.upload((mask > 0).astype(np.float32))
        self._weight = device.upload(self.weight.astype(np.float32))
        self.parts_shape = (1, *mask.shape)

    def fold(self, images: Array, out: Array | None = None) -> Array:
        """`images` [..., y, x or padded x], masked and less their mean over the pupil."""
        whole = images[..., None, :, : self.pixels]
        mean = self.weighted(whole).sum(axis=(-2, -1), keepdims=True)
        out = self.device.xp.subtract(whole, mean, out=out)
        out *= self.support
        return out

    def unfold(self, parts: Array) -> Array:
        return parts[..., 0, :, :]

    def weighted(self, images: Array) -> Array:
        """Times each pixel's share in a mean."""
        return images * self._weight

    def mean_square(self, parts: Array) -> Array:
        return self.weighted(parts * parts).sum(axis=(-3, -2, -1))

    def waves(self, frequencies: Array) -> Array:
        """Cosines and sines [2, frequency, coordinate], in cycles per pupil."""
        angle = 2 * np.pi * np.outer(frequencies, self.coordinates)
        return np.stack([np.cos(angle), np.sin(angle)])

    def averaging_tables(self, waves: Array) -> tuple[Array, Array]:
        left = waves.reshape(-1, self.pixels).astype(np.float32)
        right = padded(waves.transpose(2, 0, 1)).reshape(self.pixels, -1)
        return self.device.upload(left), self.device.upload(right)

    def synthesis_tables(self, waves: Array, scale: float) -> tuple[Array, Array]:
        left, right = (table.T.copy() for table in self.averaging_tables(waves))
        return scale * left, right

    def analyse(self, tables: tuple[Array, Array], parts: Array, out: Array) -> None:
        """From `parts` [image, ...] to the means `out` [image, sector, n, padded m]."""
        count, _, rows, width = out.shape
        means = sandwich(tables[0], self.weighted(parts[:, 0]), tables[1])
        by_sector = means.reshape(count, 2, rows, 2, width).transpose(0, 1, 3, 2, 4)
        out.reshape(count, 2, 2, rows, width)[...] = by_sector

    def synthesise(self, tables: tuple[Array, Array], vectors: Array, out: Array) -> None:
        count, _, rows, width = vectors.shape
        plane = vectors.reshape(count, 2, 2, rows, width).transpose(0, 1, 3, 2, 4)
        out[:, 0] = sandwich(tables[0], plane.reshape(count, 2 * rows, 2 * width), tables[1])


AnyPupil = Pupil | WholePupil


def sandwich(left: Array, images: Array, right: Array) -> Array:
    """left @ image @ right for each of `images` [image, y, x]."""
    across = images.reshape(-1, images.shape[2]) @ right
    return left @ across.reshape(*images.shape[:2], right.shape[1])


def complex_field(device: Device, paths: Array, amplitude: Array, wavelength: float) -> Array:
    """amplitude × exp(2πi paths / wavelength), in complex64."""
    xp, phase = device.xp, paths * np.float32(2 * np.pi / wavelength)
    pairs = device.empty(*phase.shape, 2)
    xp.multiply(xp.cos(phase), amplitude, out=pairs[..., 0])
    xp.multiply(xp.sin(phase), amplitude, out=pairs[..., 1])
    return pairs.view(np.complex64)[..., 0]


def squared_modulus(field: Array) -> Array:
    return field.real * field.real + field.imag * field.imag
