"""A pupil's outline, drawn far more finely than the grid: its separate parts, and margins on it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aosim.optics.masks import resampled
from aosim.support.arrays import Array

SAMPLES = 2048  # across the diameter, at least
#: Of the diameter. JWST's gaps between segments are 0.0011 wide, and Keck's spiders 0.0024.
_WIDEST_GAP = 0.0016
_SMALLEST_PART = 0.005  # of the pupil's area
_ROWS_AT_ONCE = 256  # of distances, which take 40 bytes a sample while they are found


class Outline(NamedTuple):
    """Where a pupil `is_open` [y, x], and the `centre` (x, y) and `diameter` in those samples."""

    is_open: Array
    centre: tuple[float, float]
    diameter: float

    def without_middle(self, obscuration: float) -> "Outline":
        """The outline with a central obscuration of that share of the diameter."""
        y, x = np.ogrid[: self.is_open.shape[0], : self.is_open.shape[1]]
        squared = (x - self.centre[0]) ** 2 + (y - self.centre[1]) ** 2
        return self._replace(
            is_open=self.is_open & (squared >= (obscuration * self.diameter / 2) ** 2)
        )

    def _on_grid(self, samples: Array, pixels: int) -> Array:
        return resampled(samples, pixels, self.centre, self.diameter)

    def _without_gaps(self) -> Array:
        width = int(_WIDEST_GAP * self.diameter) + 1
        return ndimage.grey_closing(np.pad(self.is_open, width), width)[width:-width, width:-width]

    def kept_share(self, margin: float, pixels: int) -> Array:
        """The share of each pixel's open area that is at least `margin` diameters from any edge.

        The gaps between segments are no edges.
        """
        is_open = np.pad(self._without_gaps(), 1)
        width = margin * self.diameter
        shares = np.empty(is_open.shape)
        reach = int(width) + 2  # no farther edge matters
        for top in range(0, len(is_open), _ROWS_AT_ONCE):
            first = max(0, top - reach)
            stop = top + _ROWS_AT_ONCE
            distance = ndimage.distance_transform_edt(is_open[first : stop + reach])
            shares[top:stop] = (distance[top - first : stop - first] - width).clip(0, 1)
        shares[1:-1, 1:-1] *= self.is_open
        kept = self._on_grid(shares[1:-1, 1:-1], pixels)
        return kept / np.maximum(self._on_grid(self.is_open, pixels), 1e-9)

    def petals(self, pixels: int) -> Array:
        """The share [part, y, x] of each pixel that each separate part of the pupil covers."""
        labels, _ = ndimage.label(self._without_gaps())
        areas = np.bincount(labels.ravel())[1:]
        large = np.flatnonzero(areas >= min(areas.max(), _SMALLEST_PART * areas.sum())) + 1
        labels *= self.is_open
        return np.array([self._on_grid(labels == label, pixels) for label in large])


def refined(image: Array, centre: tuple[float, float], diameter: float) -> Outline:
    """The outline of a grey image, in which each pixel keeps its open share.

    The closed part of a pixel is put where its neighbours are darkest. One that is over nine tenths
    open holds no more than a gap between segments.
    """
    fine = math.ceil(SAMPLES / diameter)
    is_open = np.kron(image > 0.9, np.ones((fine, fine), bool))
    grey = np.argwhere((image > 0) & (image <= 0.9))[:, :, None]
    within = np.indices((fine, fine)).reshape(2, -1)
    places = (grey + (within + 0.5) / fine - 0.5).swapaxes(0, 1)
    ranks = ndimage.map_coordinates(image, places, mode="grid-constant").argsort().argsort()
    closed = fine**2 * (1 - image[tuple(grey.swapaxes(0, 1))])
    is_open[tuple((grey * fine + within).swapaxes(0, 1))] = ranks + 0.5 > closed
    x, y = ((value + 0.5) * fine - 0.5 for value in centre)
    return Outline(is_open, (x, y), diameter * fine)
