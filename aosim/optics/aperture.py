"""The telescope's pupil on the pixel grid."""

import numpy as np
from scipy import special

from aosim.support.arrays import Array


def circular_mask(pixels: int, obscuration: float) -> Array:
    """A mask that is true where a pixel's centre is in the annulus.

    `obscuration` is a share of the diameter.
    """
    axis = 2 * np.arange(pixels) - (pixels - 1)  # in half pixels, so the test is exact
    squared = axis[:, None] ** 2 + axis**2
    return (squared <= pixels**2) & (squared >= (obscuration * pixels) ** 2)


def airy_field(radius: Array, obscuration: float) -> Array:
    """The field of a smooth annulus at `radius` [λ/D] from the star, relative to its peak.

    It is (J(r) - ε² J(ε r)) / (1 - ε²), with J(r) = 2 J₁(π r) / (π r) and the obscuration ε.
    """

    def disc(scale: float) -> Array:
        x = np.maximum(np.pi * scale * radius, 1e-20)
        return 2 * special.j1(x) / x

    field = (disc(1) - obscuration**2 * disc(obscuration)) / (1 - obscuration**2)
    return np.where(radius == 0, 1.0, field)


def quadrant_pixels(pixels: int, obscuration: float) -> int:
    """Pixels of `circular_mask` strictly inside one quadrant, counted without making the mask."""
    squares = np.arange(1 + pixels % 2, pixels, 2) ** 2
    outer = np.searchsorted(squares, pixels**2 - squares, side="right")
    inner = np.searchsorted(squares, (obscuration * pixels) ** 2 - squares, side="left")
    return int((outer - inner).sum())
