"""The pupil's coordinates, complex fields, and Fraunhofer propagation by matrix products."""

import numpy as np

from aosim.backends.device import Device
from aosim.support.arrays import Array, from_the_left


def pupil_coordinates(pixels: int) -> Array:
    """The centres of the pupil's rows or columns, in diameters from its middle."""
    return (np.arange(pixels) - (pixels - 1) / 2) / pixels


def parity_bases(count: int) -> list[Array]:
    """Orthonormal bases [value, function] of the even and of the odd vectors of so many values."""
    units = np.eye(count)
    pairs = (units + units[::-1])[:, : (count + 1) // 2], (units - units[::-1])[:, : count // 2]
    return [x / np.linalg.norm(x, axis=0) for x in pairs]


def complex_field(device: Device, paths: Array, amplitude: Array, wavelength: float) -> Array:
    """The field amplitude × exp(2πi paths / wavelength) [image, y, x], in complex64.

    Both lengths are in metres. There is one `amplitude` [y, x], or one for each image.
    """
    pairs = device.empty(*paths.shape, 2)
    pixels = paths.shape[1] * paths.shape[2]
    flat_paths = device.xp.ascontiguousarray(paths).reshape(-1, pixels)
    flat_amplitude = device.xp.ascontiguousarray(amplitude).reshape(-1, pixels)
    device.pupil_fields(flat_paths, flat_amplitude, wavelength, pairs.reshape(-1, pixels, 2))
    return pairs.view(np.complex64)[..., 0]


def separable_product(left: Array, images: Array, right: Array) -> Array:
    """The product left @ image @ right for each of `images` [image, y, x].

    A real matrix takes complex64 images at half the cost of a complex one.
    """

    def down(matrix: Array, values: Array) -> Array:
        if matrix.dtype != np.float32 or values.dtype != np.complex64:
            return from_the_left(values, matrix)
        values = values if values.flags.c_contiguous else values.copy()
        return from_the_left(values.view(np.float32), matrix).view(np.complex64)

    def across(values: Array) -> Array:
        return (values.reshape(-1, values.shape[2]) @ right).reshape(*values.shape[:2], -1)

    if images.dtype != np.complex64 or left.dtype != np.float32:
        return down(left, across(images))
    if right.dtype == np.float32:
        return down(left, down(right.T, images.swapaxes(1, 2)).swapaxes(1, 2))
    # The real one goes where the images are larger.
    return across(down(left, images)) if len(left) < images.shape[1] else down(left, across(images))


def squared_modulus(field: Array) -> Array:
    """The intensity |field|²."""
    return field.real * field.real + field.imag * field.imag


def fourier_matrix(frequencies: Array, positions: Array) -> Array:
    """The matrix exp(-2πi f x) [frequency, position] of a discrete Fourier transform.

    With positions in diameters, frequencies are angles in λ/D, and `separable_product` takes a
    field from the pupil to the focus (Soummer et al. 2007).
    """
    return np.exp(-2j * np.pi * np.outer(frequencies, positions))


def convolved(field: Array, kernel: Array) -> Array:
    """A `field` [y, x] convolved with a `kernel` that has every lag between two of its pixels.

    That is what a mask in a focal plane does from one pupil to the next.
    """
    pixels = len(field)
    padded = (3 * pixels, 3 * pixels)
    whole = np.fft.ifft2(np.fft.fft2(field, padded) * np.fft.fft2(kernel, padded))
    middle = slice(pixels - 1, 2 * pixels - 1)
    return whole[middle, middle]
