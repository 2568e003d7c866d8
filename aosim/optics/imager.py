"""The science camera for any pupil and any coronagraph."""

import numpy as np

from aosim.arrays import Array, stacked
from aosim.optics.camera import Camera, Images, allocate_images
from aosim.optics.coronagraphs import Coronagraph, fourier_matrix
from aosim.optics.whole_pupil import AnyPupil, complex_field, sandwich, squared_modulus


class Imager:
    """Like `Camera`, with pixels at `axis` [λ/D]."""

    def __init__(
        self,
        pupil: AnyPupil,
        wavelength: float,
        axis: Array,
        coronagraph: Coronagraph,
        planets: Array | None = None,
    ) -> None:
        self.side, self._pupil, self._device = len(axis), pupil, pupil.device
        self._wavelength, self._coronagraph, upload = wavelength, coronagraph, pupil.device.upload
        self._planets = None if planets is None else upload(planets.astype(np.float32))
        self._amplitude = upload((pupil.mask / pupil.area).astype(np.float32))
        positions = (np.arange(pupil.pixels) - (pupil.pixels - 1) / 2) / pupil.pixels
        matrix = fourier_matrix(axis, positions).astype(np.complex64)
        self._left, self._right = upload(matrix), upload(matrix.T)

    def allocate(self, shape: tuple[int, ...], with_field: bool = False) -> Images:
        return allocate_images(self._device, self.side, shape, with_field)

    def expose(self, parts: Array, out: Images | None = None) -> Images:
        """Image the paths `parts` [m]."""
        if out is None:
            out = self.allocate(parts.shape[:-3])
        parts, step = stacked(parts, 3), self._device.chunk_frames(8 * self._pupil.pixels**2)
        for start in range(0, len(parts), step):
            rows = slice(start, start + step)
            paths = self._pupil.unfold(parts[rows])
            field = complex_field(self._device, paths, self._amplitude, self._wavelength)
            stacked(out.peak, 0)[rows] = squared_modulus(field.sum(axis=(1, 2)))
            field = sandwich(self._left, self._coronagraph(field), self._right)
            if self._coronagraph.is_dark_on_axis:  # or its rounding would be analysed as a speckle
                field[:, self.side // 2, self.side // 2] = 0
            stacked(out.intensity, 2)[rows] = squared_modulus(field)
            if len(out.field):
                stacked(out.field, 2)[rows] = field
        if self._planets is not None:
            out.intensity[...] += out.peak[..., None, None] * self._planets
        return out


AnyCamera = Camera | Imager
