"""The telescope's pupil on the pixel grid."""

import numpy as np

from aosim.arrays import Array


def circular_mask(pixels: int, obscuration: float) -> Array:
    """True where a pixel's centre is in the annulus. `obscuration` is a share of the diameter."""
    axis = 2 * np.arange(pixels) - (pixels - 1)  # in half pixels, so the test is exact
    squared = axis[:, None] ** 2 + axis**2
    return (squared <= pixels**2) & (squared >= (obscuration * pixels) ** 2)


def quadrant_pixels(pixels: int, obscuration: float) -> int:
    """Pixels of `circular_mask` strictly inside one quadrant, counted without making the mask."""
    squares = np.arange(1 + pixels % 2, pixels, 2) ** 2
    outer = np.searchsorted(squares, pixels**2 - squares, side="right")
    inner = np.searchsorted(squares, (obscuration * pixels) ** 2 - squares, side="left")
    return int((outer - inner).sum())
