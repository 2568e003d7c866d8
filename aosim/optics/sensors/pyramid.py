"""The optics of a pyramid sensor, with all the interference between its four pupils.

The pyramid's phase is a sum of one term in x and one in y, so from pupil to detector it is a
separable convolution, with a kernel in closed form. Modulation moves the apex. The transforms are
long enough for no light to wrap round.
"""

import math

import numpy as np
from scipy import fft

from aosim.arrays import Array
from aosim.device import Device, PyramidTables
from aosim.optics.masks import overlaps
from aosim.optics.propagation import pupil_coordinates, sandwich

_MARGIN = 4  # samples around the pupil, for the ringing that the field stop makes
_LEAST_LIGHT = 0.1  # of a full pixel's


def detector_side(subapertures: int, separation: float) -> int:
    """The pixels across the pyramid's detector.

    Each pupil is in the middle of a quadrant, to the nearest half pixel.
    """
    return 2 * round(separation * subapertures)


def _roof_kernel(lags: Array, offset: float, apex: Array) -> Array:
    """[apex, lag]: ∫ exp(2πi (u lag - offset |u - apex|)) du, for |u| < 1/2 cycle per sample."""
    kernel = np.zeros((len(apex), len(lags)), complex)
    for side in 1, -1:
        width, middle = 0.5 - side * apex[:, None], (apex[:, None] + side / 2) / 2
        phase = middle * lags - offset * width / 2
        kernel += width * np.sinc(width * (lags - side * offset)) * np.exp(2j * np.pi * phase)
    return kernel


class Pyramid:
    """The optics of a pyramid wavefront sensor (Ragazzoni 1996).

    `subapertures` pixels across each image of the pupil `mask`, `separation` diameters apart.

    The star visits `points`, a multiple of 4, on a circle of `modulation` λ/D. A square field stop
    passes `subapertures` λ/D either way, which two samples to a pixel carry exactly.
    """

    def __init__(
        self,
        device: Device,
        mask: Array,
        subapertures: int,
        separation: float,
        modulation: float,
        points: int,
    ) -> None:
        self._device, self.side = device, detector_side(subapertures, separation)
        pixels, across, pitch = len(mask), 2 * subapertures, self.side // 2
        count, band = across + 2 * _MARGIN, min(pixels, across)
        distance = (np.arange(count)[:, None] - (count - 1) / 2) / across
        distance = distance - pupil_coordinates(pixels)
        resampling = band * np.sinc(band * distance) / math.sqrt(pixels * across)
        self._resampling = device.upload(resampling.astype(np.float32))

        size = 8 * fft.next_fast_len(-(-(count + 2 * self.side - 1) // 8), real=True)
        lags = np.arange(1 - count, 2 * self.side)

        def transfer(tilts: Array) -> Array:
            wrapped = np.zeros((len(tilts), size), complex)
            wrapped[:, lags] = _roof_kernel(lags - self.side + count // 2, pitch, -tilts / across)
            return (fft.fft(wrapped) / size).astype(np.complex64)

        # Points come in pairs of one y, which share half their work.
        angles = np.pi * (2 * np.arange(points // 2) + 1) / points if modulation else np.zeros(1)
        sides = [1, -1] if modulation else [1]
        down = transfer(modulation * np.cos(angles))
        along = transfer(np.outer(modulation * np.sin(angles), sides).ravel())
        down /= math.sqrt(len(along) * (mask.astype(float) ** 2).sum())
        tables = down, along.reshape(len(down), len(sides), size)
        self._tables = PyramidTables(*map(device.upload, tables))

        edges = (np.arange(pitch + 1) - (pitch - subapertures) / 2) * pixels / subapertures
        shares = overlaps(edges, pixels) * subapertures / pixels
        y, x = np.nonzero(shares @ mask @ shares.T >= _LEAST_LIGHT)
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
        self.cells = (y * self.side + x)[:, None] + pitch * corners @ [self.side, 1]
        self.weights = 2.0 * corners[:, ::-1] - 1

    def images(self, fields: Array) -> Array:
        """The share of the light in each pixel [image, y, x], for fields in the pupil."""
        out = self._device.empty(len(fields), self.side, self.side)
        resampled = sandwich(self._resampling, fields, self._resampling.T)
        self._device.pyramid_images(resampled, self._tables, out)
        return out
