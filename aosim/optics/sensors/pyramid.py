"""The optics of a pyramid sensor, with all the interference between its four pupils.

The pyramid's phase is a sum of one term in x and one in y, so from pupil to detector it is a
separable convolution, with a kernel in closed form. Modulation moves the apex.
"""

import functools
import math

import numpy as np

from aosim.backends.device import Device, PyramidTables
from aosim.optics.masks import overlaps
from aosim.optics.propagation import fourier_matrix, pupil_coordinates
from aosim.support.arrays import Array

_MARGIN = 4  # samples around the pupil, for the ringing that the field stop makes
_LEAST_LIGHT = 0.1  # of a full pixel's


def detector_side(subapertures: int, separation: float) -> int:
    """The pixels across the pyramid's detector.

    Each pupil is in the middle of a quadrant, to the nearest half pixel.
    """
    return 2 * round(separation * subapertures)


def face_kernels(lags: Array, offset: float, apex: Array) -> Array:
    """[face, apex, lag]: ∫ exp(2πi (u lag - offset |u - apex|)) du, above the apex and below it.

    The frequency u reaches 1/2 cycle per sample either way.
    """
    side = np.array([1, -1])[:, None, None]
    width = 0.5 - side * apex[:, None]
    middle = (apex[:, None] + side / 2) / 2
    phase = middle * lags - offset * width / 2
    return width * np.sinc(width * (lags - side * offset)) * np.exp(2j * np.pi * phase)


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
        self.side = detector_side(subapertures, separation)
        self.subapertures = subapertures
        self.modulation = modulation
        self.points = points
        self.light = (mask.astype(float) ** 2).sum()
        pixels = len(mask)
        across = 2 * subapertures
        pitch = self.side // 2
        count = across + 2 * _MARGIN
        band = min(pixels, across)
        distance = (np.arange(count)[:, None] - (count - 1) / 2) / across
        distance = distance - pupil_coordinates(pixels)
        self.resampling = band * np.sinc(band * distance) / math.sqrt(pixels * across)

        # One quarter of the circle stands for all four.
        angles = np.pi * (2 * np.arange(points // 4) + 1) / points if modulation else np.zeros(1)
        apexes = modulation * np.sin(angles) / across
        reach = self.side + count // 2
        lags = np.arange(1 - reach, reach)
        resampling = self.resampling / (len(apexes) * self.light) ** 0.25
        kernels = face_kernels(lags, pitch, apexes).sum(axis=0)
        faces = face_kernels(lags, pitch, np.zeros(1))[:, 0]
        phases = 2 * np.pi * pitch * apexes
        self._imager = device.pyramid(PyramidTables(resampling, kernels, faces, phases, self.side))

        edges = (np.arange(pitch + 1) - (pitch - subapertures) / 2) * pixels / subapertures
        shares = overlaps(edges, pixels) * subapertures / pixels
        y, x = np.nonzero(shares @ mask @ shares.T >= _LEAST_LIGHT)
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
        self.cells = (y * self.side + x)[:, None] + pitch * corners @ [self.side, 1]
        self.weights = 2.0 * corners[:, ::-1] - 1

    def _to_detector(self, apex: float) -> Array:
        """The matrix [sample, pixel] from the pupil to the detector along one axis.

        The light goes to the focus, through the two faces that meet at the `apex` [λ/D], and on to
        the detector, which has two samples to a pixel.
        """
        across = 2 * self.subapertures
        samples = np.arange(len(self.resampling)) - (len(self.resampling) - 1) / 2
        detector = np.arange(2 * self.side) - (2 * self.side - 1) / 2
        nodes, weights = np.polynomial.legendre.leggauss(4 * self.side + 20)
        total = np.zeros((len(detector), len(samples)), complex)
        for edge in -self.subapertures, self.subapertures:
            angles = apex + (edge - apex) * (nodes + 1) / 2
            widths = abs(edge - apex) / 2 * weights
            face = np.exp(-1j * np.pi * self.side / across * abs(angles - apex))
            to_focus = fourier_matrix(angles, samples / across)
            onward = fourier_matrix(angles, detector / across).conj().T
            total += onward * face * widths @ to_focus
        return total @ self.resampling / across

    @functools.cached_property
    def _along_the_circle(self) -> list[tuple[Array, Array]]:
        """The matrices along y and along x, at each point of the modulation."""
        angles = np.pi * (2 * np.arange(self.points) + 1) / self.points
        places = self.modulation * np.exp(1j * angles)
        return [(self._to_detector(x.imag), self._to_detector(x.real)) for x in places]

    def plain(self, field: Array) -> Array:
        """The share of the light in each pixel [y, x], for one `field` in the pupil."""
        images = [abs(down @ field @ along.T) ** 2 for down, along in self._along_the_circle]
        intensity = np.mean(images, axis=0) / self.light
        return intensity.reshape(self.side, 2, self.side, 2).sum(axis=(1, 3))

    def images(self, fields: Array) -> Array:
        """The fast form of `plain`, for complex64 `fields` [image, y, x] on the device."""
        return self._imager(fields)
