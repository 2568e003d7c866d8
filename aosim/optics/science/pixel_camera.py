"""A camera whose pixels gather all the light that falls on their area, as a detector's do."""

import math

import numpy as np

from aosim.optics.propagation import separable_product
from aosim.optics.science.camera import Camera, Images
from aosim.support.arrays import Array, stacked

_VALUES_AT_ONCE = 1 << 22  # of the finely sampled images
FINE_IMAGE_BYTES = 16 * _VALUES_AT_ONCE


def pixel_nodes(centres: Array, pupil_pixels: int) -> tuple[Array, Array]:
    """Where [λ/D] to sample the image, and the weights [pixel, node] that give each pixel's mean.

    An image has nothing finer than a cycle in each λ/D. Gauss-Legendre nodes, two for each λ/D and
    one more, then give a pixel's mean to a few parts in a thousand of the brightest.
    """
    width = centres[1] - centres[0]
    offsets, shares = np.polynomial.legendre.leggauss(2 * math.ceil(width - 1e-9) + 1)
    nodes = (centres[:, None] + offsets * width / 2).ravel()
    # Beyond half the pupil's pixels the grid's image repeats, and its light would count twice.
    return nodes, np.kron(np.eye(len(centres)), shares / 2) * (abs(nodes) <= pupil_pixels / 2)


class PixelCamera(Camera):
    """The means over pixels of a `fine` camera's images, with `pixel_nodes`. It has no field."""

    def __init__(self, fine: Camera, weights: Array) -> None:
        self._fine = fine
        self.device = fine.device
        self.side = len(weights)
        self._left, self._right = (self.device.upload(x.astype("f4")) for x in (weights, weights.T))

    def expose(
        self, opd: Array, out: Images | None = None, amplitude: Array | None = None
    ) -> Images:
        """Image the paths `opd` [m], and any log `amplitude` times λ / 2π."""
        out = out or self.allocate(opd.shape[:-3])
        opd = stacked(opd, 3)
        step = max(1, _VALUES_AT_ONCE // self._fine.side**2)
        for rows in (slice(start, start + step) for start in range(0, len(opd), step)):
            logarithms = None if amplitude is None else stacked(amplitude, 3)[rows]
            images = self._fine.expose(opd[rows], amplitude=logarithms)
            stacked(out.intensity, 2)[rows] = separable_product(
                self._left, images.intensity, self._right
            )
            stacked(out.peak, 0)[rows] = images.peak
        return out
