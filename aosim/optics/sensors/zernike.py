"""The optics of a Zernike sensor: a dot in the focal plane that shifts the star's core by π/2."""

import numpy as np

from aosim.backends.device import Device
from aosim.optics.disc import Disc, disc_kernel
from aosim.optics.masks import overlaps
from aosim.optics.propagation import convolved, separable_product, squared_modulus
from aosim.support.arrays import Array

_LEAST_LIGHT = 0.1  # of a full pixel's; outside the pupil a phase gives no signal at first order


class Zernike:
    """The optics of a Zernike wavefront sensor (N'Diaye et al. 2013), with each pixel as a signal.

    Its dot is `diameter` λ/D wide, and its detector has `side` pixels across the pupil `mask`. The
    dot's light b interferes with the rest, and a small phase φ gives 1 - 2b + 2b² + 2bφ.
    """

    def __init__(self, device: Device, mask: Array, side: int, diameter: float) -> None:
        self.side = side
        self._radius = diameter / 2
        self._dot = Disc(device, len(mask), self._radius)
        shares = overlaps(np.arange(side + 1) * len(mask) / side, len(mask))
        self._host_binning = shares / np.linalg.norm(mask.astype(float))
        binning = self._host_binning.astype(np.float32)
        self._binning = device.upload(binning), device.upload(binning.T)
        is_lit = shares @ mask @ shares.T >= _LEAST_LIGHT * (len(mask) / side) ** 2
        self.cells = np.flatnonzero(is_lit)[:, None]
        self.weights = np.ones((1, 1))

    def plain(self, field: Array) -> Array:
        """The share of the light in each pixel [y, x], for one `field` in the pupil."""
        through_dot = convolved(field, disc_kernel(len(field), self._radius))
        intensity = abs(field + (1j - 1) * through_dot) ** 2
        return self._host_binning @ intensity @ self._host_binning.T

    def images(self, fields: Array) -> Array:
        """The fast form of `plain`, for complex64 `fields` [image, y, x] on the device."""
        shifted = self._dot(fields)
        shifted *= np.complex64(1j - 1)
        shifted += fields
        return separable_product(self._binning[0], squared_modulus(shifted), self._binning[1])
