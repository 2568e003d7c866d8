"""A pupil with mirror symmetry, and the folded form of images on it.

A folded image is four "parts" on the quadrant of positive x and y, indexed by the sector
2 * (odd in y) + (odd in x). On such a pupil the sectors never mix, which quarters every matrix.
"""

import numpy as np

from aosim.backends.device import Device
from aosim.optics.propagation import pupil_coordinates
from aosim.optics.pupil import Pupil
from aosim.support.arrays import Array, padded, stacked


class FoldedPupil(Pupil):
    """A `Pupil` whose boolean `mask` [y, x] is unchanged by flipping either axis."""

    def __init__(self, device: Device, mask: Array) -> None:
        if not (np.array_equal(mask, mask[::-1]) and np.array_equal(mask, mask[:, ::-1])):
            raise ValueError("the pupil must be symmetric in x and in y")
        self.device = device
        self.mask = mask
        self.pixels = len(mask)
        self.area = int(mask.sum())
        self.half = (self.pixels + 1) // 2
        middle = self.pixels // 2
        #: Of the quadrant's rows and columns, in diameters from the centre.
        self.coordinates = pupil_coordinates(self.pixels)[middle:]
        #: How many rows of the whole grid each row of the quadrant stands for.
        self.multiplicity = np.where(self.coordinates > 0, 2.0, 1.0)
        quadrant = mask[middle:, middle:]
        #: Each quadrant pixel's share in a mean over the pupil.
        self.weight = quadrant * np.outer(self.multiplicity, self.multiplicity) / self.area
        self.quadrant = device.upload(padded(quadrant))
        self._weight = device.upload(padded(self.weight))
        self.folded_shape = (4, *self.quadrant.shape)

    def fold(self, images: Array, out: Array | None = None) -> Array:
        """The folded form of `images` [..., y, padded x], masked and less their mean."""
        if out is None:
            out = self.device.empty(*images.shape[:-2], *self.folded_shape)
        self.device.fold(stacked(images, 2), self.quadrant, self._weight, stacked(out, 3))
        return out

    def unfold(self, folded: Array) -> Array:
        """Whole images [..., y, x] from their folded form."""
        images = self.device.empty(*folded.shape[:-3], self.pixels, self.pixels)
        sides = slice(self.pixels // 2, None), slice(self.half - 1, None, -1)
        even = folded[..., :2, :, : self.half]
        odd = folded[..., 2:, :, : self.half]
        for rows, pair in zip(sides, (even + odd, even - odd), strict=True):
            images[..., rows, sides[0]] = pair[..., 0, :, :] + pair[..., 1, :, :]
            images[..., rows, sides[1]] = pair[..., 0, :, :] - pair[..., 1, :, :]
        return images

    def mean_square(self, folded: Array) -> Array:
        """The mean square of each folded image over the pupil."""
        return (folded * folded * self._weight).sum(axis=(-3, -2, -1))

    def averaging_tables(self, waves: Array) -> tuple[Array, Array]:
        """Left and right factors that give the pupil's mean of an image times each 2-D wave."""
        weighted = waves * self.multiplicity
        left = padded(weighted / self.area)
        right = padded(weighted.transpose(0, 2, 1))
        return self.device.upload(left), self.device.upload(right)

    def synthesis_tables(self, waves: Array, scale: float) -> tuple[Array, Array]:
        """Left and right factors that sum the 2-D waves, times `scale`."""
        left = padded(scale * waves.transpose(0, 2, 1))
        right = padded(waves)
        return self.device.upload(left), self.device.upload(right)

    def analyse(self, tables: tuple[Array, Array], folded: Array, out: Array) -> None:
        """Write each image's mean times each 2-D wave to `out` [image, sector, n, padded m]."""
        self.device.transform(tables[0], folded, tables[1], out)

    def synthesise(self, tables: tuple[Array, Array], vectors: Array, out: Array) -> None:
        """Write the sums of 2-D waves with the coefficients `vectors` to `out`, in folded form."""
        self.device.transform(tables[0], vectors, tables[1], out)
