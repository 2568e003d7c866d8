"""The element-wise steps on a pupil of any shape: its mean, and its complex field."""

import math

import numpy as np

from aosim.arrays import Array, require_float32
from aosim.cpu.compile import kernel

# Taylor series of sin(pi t) / t and cos(pi t) in t², good to 1e-7 for |t| <= 1/2.
SINE = tuple(
    np.float32((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1)) for k in range(6)
)
COSINE = tuple(np.float32((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k)) for k in range(7))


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
        path, modulus, pairs = paths[image], amplitudes[image % len(amplitudes)], out[image]
        for pixel in range(len(path)):
            turns = path[pixel] * scale
            turns -= np.rint(turns)
            x = turns * turns
            sine = SINE[0] + x * (
                SINE[1] + x * (SINE[2] + x * (SINE[3] + x * (SINE[4] + x * SINE[5])))
            )
            cosine = COSINE[3] + x * (COSINE[4] + x * (COSINE[5] + x * COSINE[6]))
            cosine = COSINE[0] + x * (COSINE[1] + x * (COSINE[2] + x * cosine))
            sine *= turns  # both are of half the phase
            twice = np.float32(2) * modulus[pixel] * sine
            pairs[2 * pixel], pairs[2 * pixel + 1] = modulus[pixel] - twice * sine, twice * cosine
