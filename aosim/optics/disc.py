"""The light that passes through a small disc in the focal plane, from pupil to pupil."""

import numpy as np
from scipy import fft, linalg, special

from aosim.backends.device import Device
from aosim.optics.propagation import separable_product
from aosim.support.arrays import Array

_LEAST_SHARE = 1e-13  # of a prolate function's light within the disc's square


def disc_kernel(pixels: int, radius: float) -> Array:
    """The convolution kernel [lag, lag] of a disc of that `radius` [λ/D]: its Airy field."""
    lag = np.arange(1 - pixels, pixels)
    x = np.maximum(2 * np.pi * radius / pixels * np.hypot(lag[:, None], lag), 1e-20)
    return np.pi * (radius / pixels) ** 2 * 2 * special.j1(x) / x


class Disc:
    """The convolution with `disc_kernel`, as a matrix of low rank.

    Along each axis, only some 2 × radius + 10 prolate functions reach the disc (Slepian 1978).
    """

    def __init__(self, device: Device, pixels: int, radius: float) -> None:
        width = 2 * radius / pixels
        shares, functions = linalg.eigh(linalg.toeplitz(width * np.sinc(width * np.arange(pixels))))
        basis = functions[:, shares > _LEAST_SHARE]
        rank = basis.shape[1]
        spectra = fft.rfft(basis.T, 2 * pixels - 1)
        overlaps = fft.fftshift(fft.irfft(spectra[:, None] * spectra.conj(), 2 * pixels - 1), -1)
        overlaps = overlaps.reshape(rank**2, -1)
        core = (overlaps @ disc_kernel(pixels, radius) @ overlaps.T).reshape((rank,) * 4)
        self._core = device.upload(core.transpose(0, 2, 1, 3).reshape(rank**2, -1).astype("f4"))
        self._into = device.upload(basis.T.astype("f4")), device.upload(basis.astype("c8"))
        self._back = device.upload(basis.astype("f4")), device.upload(basis.T.astype("c8"))

    def __call__(self, fields: Array) -> Array:
        """What the disc passes of `fields` [image, y, x], as complex64."""
        fields = fields.astype(np.complex64, copy=False)
        inside = separable_product(self._into[0], fields, self._into[1])
        pairs = inside.view(np.float32).reshape(len(fields), -1, 2)
        passed = (self._core @ pairs).reshape(*inside.shape[:2], -1).view(np.complex64)
        return separable_product(self._back[0], passed, self._back[1])
