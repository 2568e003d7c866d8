"""A pupil with mirror symmetry, and the folded form of images on it.

A folded image is four "parts" on the quadrant of positive x and y, indexed by the sector
2 * (odd in y) + (odd in x). On such a pupil the sectors never mix, which quarters every matrix.
"""

import numpy as np

from aosim.arrays import Array, empty, padded
from aosim.cpu import fold

_PARITY_SIGNS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]], np.float32)


class Pupil:
    """A boolean `mask` [y, x] that is unchanged by flipping either axis."""

    def __init__(self, mask: Array) -> None:
        if not (np.array_equal(mask, mask[::-1]) and np.array_equal(mask, mask[:, ::-1])):
            raise ValueError("the pupil must be symmetric in x and in y")
        self.mask = mask
        self.pixels = len(mask)
        self.area = int(mask.sum())
        self.half = (self.pixels + 1) // 2
        middle = self.pixels // 2
        #: Of the quadrant's rows and columns, in diameters from the centre.
        self.coordinates = (np.arange(middle, self.pixels) - (self.pixels - 1) / 2) / self.pixels
        #: How many rows of the whole grid each row of the quadrant stands for.
        self.multiplicity = np.where(self.coordinates > 0, 2.0, 1.0)
        quadrant = mask[middle:, middle:]
        #: Each quadrant pixel's share in a mean over the pupil.
        self.weight = quadrant * np.outer(self.multiplicity, self.multiplicity) / self.area
        self.quadrant = padded(quadrant)
        self._weight = padded(self.weight)
        self.parts_shape = (4, *self.quadrant.shape)

    def fold(self, images: Array, out: Array | None = None) -> Array:
        """The parts of `images` [frame, y, padded x], masked and less their mean over the pupil."""
        if out is None:
            out = empty(len(images), *self.parts_shape)
        fold.fold(images, self.quadrant, self._weight, out)
        return out

    def unfold(self, parts: Array) -> Array:
        """Whole images [frame, y, x] from their parts."""
        frames, half, middle = len(parts), self.half, self.pixels // 2
        quadrants = (_PARITY_SIGNS @ parts.reshape(frames, 4, -1)).reshape(parts.shape)[..., :half]
        images = np.empty((frames, self.pixels, self.pixels), np.float32)
        sides = slice(middle, None), slice(half - 1, None, -1)
        for index in range(4):
            images[:, sides[index // 2], sides[index % 2]] = quadrants[:, index]
        return images

    def waves(self, frequencies: Array) -> Array:
        """Cosines and sines [2, frequency, quadrant coordinate], in cycles per pupil."""
        angle = 2 * np.pi * np.outer(frequencies, self.coordinates)
        return np.stack([np.cos(angle), np.sin(angle)])

    def averaging_tables(self, waves: Array) -> tuple[Array, Array]:
        """Left and right factors that give the pupil's mean of an image times each 2-D wave."""
        weighted = waves * self.multiplicity
        return padded(weighted / self.area), padded(weighted.transpose(0, 2, 1))
