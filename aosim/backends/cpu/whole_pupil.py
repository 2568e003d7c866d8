"""The element-wise steps on a pupil of any shape: its mean, and its complex field."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from aosim.backends.cpu.compile import kernel
from aosim.support.arrays import Array, require_float32


def _quartic(function: Callable[[Array], Array]) -> tuple[np.float32, ...]:
    """The coefficients of a polynomial in t² that follows an even function for |t| <= 1/2."""
    series = Chebyshev.interpolate(lambda square: function(np.sqrt(square)), 4, [0, 0.25])
    return tuple(series.convert(kind=Polynomial).coef.astype(np.float32))


# sin(πt) / t and cos(πt), good to float32's rounding.
SINE = _quartic(lambda t: np.pi * np.sinc(t))
COSINE = _quartic(lambda t: np.cos(np.pi * t))


def centre(images: Array, weight: Array, out: Array) -> None:
    """Take their mean from `images` [image, y, x], and blank them where `weight` is 0."""
    require_float32(images, len(out), len(weight), max(len(weight), images.shape[2]))
    require_float32(out, len(images), *weight.shape)
    _centre(images, weight, out)


@kernel
def _centre(images: Array, weight: Array, out: Array) -> None:
    pixels = len(weight)
    sums = np.empty(pixels, np.float32)
    for index in range(len(out)):  # iterating over an array would keep the loops from vectorising
        sums[:] = 0
        for y in range(pixels):
            for x in range(pixels):
                sums[x] += images[index, y, x] * weight[y, x]
        mean = np.float32(sums.astype(np.float64).sum())
        for y in range(pixels):
            for x in range(pixels):
                centred = images[index, y, x] - mean
                out[index, y, x] = centred if weight[y, x] > 0 else np.float32(0)


def pupil_fields(paths: Array, amplitudes: Array, wavelength: float, out: Array) -> None:
    """Write amplitudes × exp(2πi paths / wavelength) to `out` [image, pixel, 2]."""
    require_float32(paths, *out.shape[:2])
    require_float32(amplitudes, len(amplitudes), paths.shape[1])
    require_float32(out, *paths.shape, 2)
    _pupil_fields(paths, amplitudes, np.float32(1 / wavelength), out.reshape(len(out), -1))


@kernel
def _pupil_fields(paths: Array, amplitudes: Array, scale: np.float32, out: Array) -> None:
    for image in range(len(paths)):
        path = paths[image]
        modulus = amplitudes[image % len(amplitudes)]
        pairs = out[image]
        for pixel in range(len(path)):
            turns = path[pixel] * scale
            turns -= np.rint(turns)
            x = turns * turns
            y = x * x
            sine = SINE[0] + x * SINE[1] + y * (SINE[2] + x * SINE[3] + y * SINE[4])
            cosine = COSINE[0] + x * COSINE[1] + y * (COSINE[2] + x * COSINE[3] + y * COSINE[4])
            sine *= turns  # both are of half the phase
            twice = np.float32(2) * modulus[pixel] * sine
            pairs[2 * pixel] = modulus[pixel] - twice * sine
            pairs[2 * pixel + 1] = twice * cosine
