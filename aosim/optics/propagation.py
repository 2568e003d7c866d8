"""The pupil's coordinates, complex fields, and Fraunhofer propagation by matrix products."""

import numpy as np

from aosim.arrays import Array
from aosim.device import Device


def pupil_coordinates(pixels: int) -> Array:
    """The centres of the pupil's rows or columns, in diameters from its middle."""
    return (np.arange(pixels) - (pixels - 1) / 2) / pixels


def complex_field(device: Device, paths: Array, amplitude: Array, wavelength: float) -> Array:
    """The field amplitude × exp(2πi paths / wavelength), in complex64.

    Both lengths are in metres.
    """
    xp, phase = device.xp, paths * np.float32(2 * np.pi / wavelength)
    pairs = device.empty(*phase.shape, 2)
    xp.multiply(xp.cos(phase), amplitude, out=pairs[..., 0])
    xp.multiply(xp.sin(phase), amplitude, out=pairs[..., 1])
    return pairs.view(np.complex64)[..., 0]


def sandwich(left: Array, images: Array, right: Array) -> Array:
    """The product left @ image @ right for each of `images` [image, y, x].

    A real `left` takes complex64 images at half the cost, so it goes where they are larger.
    """

    def across(values: Array) -> Array:
        return (values.reshape(-1, values.shape[2]) @ right).reshape(*values.shape[:2], -1)

    def down(values: Array) -> Array:
        return (left @ values.view(np.float32)).view(np.complex64)

    if left.dtype != np.float32 or images.dtype != np.complex64 or not images.flags.c_contiguous:
        return left @ across(images)
    return across(down(images)) if len(left) < images.shape[1] else down(across(images))


def squared_modulus(field: Array) -> Array:
    """The intensity |field|²."""
    return field.real * field.real + field.imag * field.imag


def fourier_matrix(frequencies: Array, positions: Array) -> Array:
    """The matrix exp(-2πi f x) [frequency, position] of a discrete Fourier transform.

    With positions in diameters, frequencies are angles in λ/D, and `sandwich` takes a field from
    the pupil to the focus (Soummer et al. 2007).
    """
    return np.exp(-2j * np.pi * np.outer(frequencies, positions))
