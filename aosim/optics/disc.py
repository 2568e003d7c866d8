"""The light that passes through a small disc in the focal plane, from pupil to pupil."""

import numpy as np
from scipy import fft, linalg, special

from aosim.backends.device import Device
from aosim.optics.propagation import parity_bases, separable_product
from aosim.support.arrays import Array

_LEAST_SHARE = 1e-13  # of a prolate function's light within the disc's square


def disc_kernel(pixels: int, radius: float) -> Array:
    """The convolution kernel [lag, lag] of a disc of that `radius` [λ/D]: its Airy field."""
    lag = np.arange(1 - pixels, pixels)
    x = np.maximum(2 * np.pi * radius / pixels * np.hypot(lag[:, None], lag), 1e-20)
    return np.pi * (radius / pixels) ** 2 * 2 * special.j1(x) / x


def _prolate_functions(pixels: int, radius: float) -> Array:
    """The even and the odd functions [parity, i, pixel] that reach the disc. Any spare one is 0."""
    width = 2 * radius / pixels
    passing = linalg.toeplitz(width * np.sinc(width * np.arange(pixels)))
    found = []
    for shapes in parity_bases(pixels):  # or rounding would mix the faintest with the other kind
        shares, functions = linalg.eigh(shapes.T @ passing @ shapes)
        found.append((shapes @ functions[:, shares > _LEAST_SHARE]).T)
    count = max(map(len, found))
    return np.array([np.pad(x, ((0, count - len(x)), (0, 0))) for x in found])


class Disc:
    """The convolution with `disc_kernel`, as a matrix of low rank.

    Along each axis, only some 2 × radius + 10 prolate functions reach the disc (Slepian 1978).
    """

    def __init__(self, device: Device, pixels: int, radius: float) -> None:
        #: [parity, i, pixel]
        self.functions = _prolate_functions(pixels, radius)
        basis = self.functions.reshape(-1, pixels).T
        rank = basis.shape[1]
        spectra = fft.rfft(basis.T, 2 * pixels - 1)
        overlaps = fft.fftshift(fft.irfft(spectra[:, None] * spectra.conj(), 2 * pixels - 1), -1)
        overlaps = overlaps.reshape(rank**2, -1)
        core = (overlaps @ disc_kernel(pixels, radius) @ overlaps.T).reshape((rank,) * 4)
        #: From a field's sums with the products of two functions, to the passed field's
        #: coefficients.
        self.core = core.transpose(0, 2, 1, 3).reshape(rank**2, -1)
        self._core = device.upload(self.core.astype("f4"))
        self._into = device.upload(basis.T.astype("f4")), device.upload(basis.astype("c8"))
        self._back = device.upload(basis.astype("f4")), device.upload(basis.T.astype("c8"))

    def __call__(self, fields: Array) -> Array:
        """What the disc passes of `fields` [image, y, x], as complex64."""
        fields = fields.astype(np.complex64, copy=False)
        inside = separable_product(self._into[0], fields, self._into[1])
        pairs = inside.view(np.float32).reshape(len(fields), -1, 2)
        passed = (self._core @ pairs).reshape(*inside.shape[:2], -1).view(np.complex64)
        return separable_product(self._back[0], passed, self._back[1])
