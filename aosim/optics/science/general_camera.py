"""The science camera for any pupil and any coronagraph."""

import numpy as np

from aosim.optics import propagation
from aosim.optics.pupil import Pupil
from aosim.optics.science.camera import Camera, Images
from aosim.optics.science.coronagraphs import CoronagraphOptics
from aosim.support.arrays import Array, stacked
from aosim.support.units import wavenumber


class GeneralCamera(Camera):
    """The `Camera` for any pupil and coronagraph, at `wavelength` [m] with pixels at `axis` [λ/D].

    `planets` [n, m] is added to each frame's intensity, times that frame's peak.
    """

    def __init__(
        self,
        pupil: Pupil,
        wavelength: float,
        axis: Array,
        coronagraph: CoronagraphOptics,
        planets: Array | None = None,
    ) -> None:
        self.side = len(axis)
        self._pupil = pupil
        self.device = pupil.device
        self._wavelength = wavelength
        self._coronagraph = coronagraph
        upload = pupil.device.upload
        self._planets = None if planets is None else upload(planets.astype(np.float32))
        self._amplitude = upload((pupil.mask / pupil.area).astype(np.float32))
        matrix = propagation.fourier_matrix(
            axis, propagation.pupil_coordinates(pupil.pixels)
        ).astype(np.complex64)
        self._left = upload(matrix)
        self._right = upload(matrix.T)

    def expose(
        self, opd: Array, out: Images | None = None, amplitude: Array | None = None
    ) -> Images:
        """Image the paths `opd` [m], and any log `amplitude` times λ / 2π."""
        if out is None:
            out = self.allocate(opd.shape[:-3])
        opd = stacked(opd, 3)
        step = self.device.chunk_frames(8 * self._pupil.pixels**2)
        for start in range(0, len(opd), step):
            rows = slice(start, start + step)
            paths = self._pupil.unfold(opd[rows])
            moduli = self._amplitude
            if amplitude is not None:
                logarithms = self._pupil.unfold(stacked(amplitude, 3)[rows])
                moduli = moduli * self.device.xp.exp(logarithms * wavenumber(self._wavelength))
            field = propagation.complex_field(self.device, paths, moduli, self._wavelength)
            stacked(out.peak, 0)[rows] = propagation.squared_modulus(field.sum(axis=(1, 2)))
            field = propagation.separable_product(self._left, self._coronagraph(field), self._right)
            if self._coronagraph.is_dark_on_axis:  # or its rounding would be analysed as a speckle
                field[:, self.side // 2, self.side // 2] = 0
            stacked(out.intensity, 2)[rows] = propagation.squared_modulus(field)
            if len(out.field):
                stacked(out.field, 2)[rows] = field
        if self._planets is not None:
            out.intensity[...] += out.peak[..., None, None] * self._planets
        return out
