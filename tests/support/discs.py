"""A circular pupil and its modes, as matrices over its pixels."""

import numpy as np

from aosim.optics.plain import fourier_modes


def disc(pixels, obscuration=0.0):
    y, x = (np.indices((pixels, pixels)) - (pixels - 1) / 2) / pixels
    return (np.hypot(x, y) <= 0.5) & (np.hypot(x, y) >= obscuration / 2), x, y


def named_modes(pixels, order, obscuration=0.0):
    """cos + p sin as [pupil pixel, mode], by rings and then anticlockwise."""
    mask, x, y = disc(pixels, obscuration)
    half = [(m, n) for m in range(-order, order + 1) for n in range(order + 1) if n > 0 or m > 0]
    half.sort(key=lambda k: (max(abs(k[0]), k[1]), np.arctan2(k[1], k[0])))
    angles = [2 * np.pi * (m * x[mask] + n * y[mask]) for m, n in half]
    return np.array([np.cos(a) + p * np.sin(a) for a in angles for p in (-1, 1)]).T


def orthonormal_modes(pixels, order, obscuration=0.0):
    """The plain loop's modes as [pupil pixel, mode]."""
    mask = disc(pixels, obscuration)[0]
    return fourier_modes(mask.astype(float), order)[:, mask].T
