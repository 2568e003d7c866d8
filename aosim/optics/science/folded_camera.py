"""The science camera on a symmetric pupil, behind the perfect coronagraph of order 2 or none."""

import numpy as np

from aosim.backends.device import ImagingTables
from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.science.camera import Camera, Images
from aosim.support.arrays import Array, padded, stacked


class FoldedCamera(Camera):
    """The fast `Camera`, for a `FoldedPupil` and the paper's coronagraph or none.

    It images at `wavelength` [m], on an `axis` [λ/D] that is symmetric about a pixel at 0.
    `planets` [n, m] is added to each frame's intensity, times that frame's peak.
    """

    def __init__(
        self,
        pupil: FoldedPupil,
        wavelength: float,
        axis: Array,
        coronagraph: bool,
        planets: Array | None = None,
    ) -> None:
        self.side = len(axis)
        self.device = pupil.device
        self._wavelength = wavelength
        self._coronagraph = coronagraph
        self._planets = None if planets is None else pupil.device.upload(planets.astype(np.float32))
        waves = pupil.waves(axis[self.side // 2 :])
        flat_field = pupil.device.upload(padded(waves[0] @ pupil.weight @ waves[0].T))
        self._tables = ImagingTables(pupil.quadrant, *pupil.averaging_tables(waves), flat_field)

    def expose(
        self, opd: Array, out: Images | None = None, amplitude: Array | None = None
    ) -> Images:
        """Image the folded paths `opd` [m], and any log `amplitude` times λ / 2π."""
        if out is None:
            out = self.allocate(opd.shape[:-3])
        field = out.field.view(np.float32).reshape(-1, self.side, self.side, 2)
        optics = self._wavelength, self._tables, self._coronagraph
        images = field, stacked(out.intensity, 2), stacked(out.peak, 0)
        paths = stacked(opd, 3)
        logarithms = paths[:0] if amplitude is None else stacked(amplitude, 3)
        self.device.focal_field(paths, logarithms, *optics, *images)
        if self._planets is not None:
            out.intensity[...] += out.peak[..., None, None] * self._planets
        return out
