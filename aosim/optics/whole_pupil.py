"""A pupil of any shape, whose images are kept whole."""

import numpy as np

from aosim.backends.cpu.quadrants import SectorSums
from aosim.backends.device import Device
from aosim.optics.propagation import pupil_coordinates, separable_product
from aosim.optics.pupil import Pupil
from aosim.support.arrays import Array, padded, stacked


class WholePupil(Pupil):
    """A `Pupil` of any shape, whose images have one part: the image itself.

    `mask` [y, x] is the open share of each pixel, which is its weight in every mean.
    """

    def __init__(self, device: Device, mask: Array) -> None:
        self.device = device
        self.mask = mask
        self.pixels = len(mask)
        self.area = float(mask.sum(dtype=float))
        #: Of the rows and columns, in diameters from the centre.
        self.coordinates = pupil_coordinates(self.pixels)
        self.weight = mask.astype(float) / self.area

        self._weight = device.upload(self.weight.astype(np.float32))
        self.folded_shape = (1, *mask.shape)

    def fold(self, images: Array, out: Array | None = None) -> Array:
        """The folded form of `images` [..., y, x or padded x], masked and less their mean."""
        if out is None:
            out = self.device.empty(*images.shape[:-2], *self.folded_shape)
        whole = self.device.xp.ascontiguousarray(images, np.float32)
        self.device.centre(stacked(whole, 2), self._weight, stacked(out, 2))
        return out

    def unfold(self, folded: Array) -> Array:
        """Whole images [..., y, x] from their folded form."""
        return folded[..., 0, :, :]

    def weighted(self, images: Array) -> Array:
        """The images times each pixel's share in a mean."""
        return images * self._weight

    def mean_square(self, folded: Array) -> Array:
        """The mean square of each image over the pupil."""
        return self.weighted(folded * folded).sum(axis=(-3, -2, -1))

    def _whole_tables(self, waves: Array) -> tuple[Array, Array]:
        left = waves.reshape(-1, self.pixels).astype(np.float32)
        right = padded(waves.transpose(2, 0, 1)).reshape(self.pixels, -1)
        return self.device.upload(left), self.device.upload(right)

    def averaging_tables(self, waves: Array) -> SectorSums | tuple[Array, Array]:
        """What `analyse` needs, from the output of `waves`.

        A CPU folds the images to save work, and a GPU leaves them whole to save launches.
        """
        if self.device.kind == "cpu":
            return SectorSums(waves, self.weight)
        return self._whole_tables(waves)

    def synthesis_tables(self, waves: Array, scale: float) -> tuple[Array, Array]:
        """The left and right factors for `synthesise`, times `scale`."""
        left, right = (table.T.copy() for table in self._whole_tables(waves))
        return scale * left, right

    def analyse(self, tables: SectorSums | tuple[Array, Array], folded: Array, out: Array) -> None:
        """Write each image's mean times each 2-D wave to `out` [image, sector, n, padded m]."""
        if isinstance(tables, SectorSums):
            tables(folded[:, 0], out)
            return
        count, _, rows, width = out.shape
        means = separable_product(tables[0], self.weighted(folded[:, 0]), tables[1])
        by_sector = means.reshape(count, 2, rows, 2, width).transpose(0, 1, 3, 2, 4)
        out.reshape(count, 2, 2, rows, width)[...] = by_sector

    def synthesise(self, tables: tuple[Array, Array], vectors: Array, out: Array) -> None:
        """Write the sums of 2-D waves with the coefficients `vectors` to `out`, in folded form."""
        count, _, rows, width = vectors.shape
        plane = vectors.reshape(count, 2, 2, rows, width).transpose(0, 1, 3, 2, 4)
        out[:, 0] = separable_product(
            tables[0], plane.reshape(count, 2 * rows, 2 * width), tables[1]
        )
