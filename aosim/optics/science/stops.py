"""Lyot stops, as the open share of each pixel of the pupil's grid."""

import numpy as np

from aosim.optics.masks import annulus
from aosim.support.arrays import Array


def ring_stop(pupil: Array, outer: float, inner: float) -> Array:
    """The stop [y, x] that passes the `pupil` [y, x] between two diameters, as shares of its own.

    Where the stop's edge shares a pixel with the pupil's, one lies within the other.
    """
    ring = annulus(len(pupil), outer if outer < 1 else 2, inner)
    return np.minimum(pupil, ring.clip(0, 1))


def ring_with_margin(
    outer: float, inner: float, obscuration: float, margin: float
) -> tuple[float, float]:
    """A ring's diameters, narrowed to keep a `margin` from the edges of an annular pupil.

    All are shares of the pupil's diameter.
    """
    if obscuration > 0:
        inner = max(inner, obscuration + 2 * margin)
    return min(outer, 1 - 2 * margin), inner


def passed_share(pupil: Array, stop: Array) -> Array:
    """The share [y, x] of each pixel's light that a stop passes, if that light is where it entered.

    Where the pupil and the stop both grey a pixel, the stop's open part lies within the pupil's or
    around it. The product of their shares would close that pixel's spider or edge twice.
    """
    return np.where(pupil > 0, np.minimum(stop / np.maximum(pupil, 1e-9), 1), stop)
