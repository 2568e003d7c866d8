"""The science camera, behind the perfect coronagraph or none."""

from typing import NamedTuple

import numpy as np

from aosim.arrays import Array, empty, padded
from aosim.cpu.image import focal_field
from aosim.optics.pupil import Pupil


class Images(NamedTuple):
    """Frames [frame, n, m] relative to the unaberrated peak, and peaks before the coronagraph."""

    intensity: Array
    peak: Array
    field: Array


class Camera:
    """Images at `wavelength` [m], `reach` pixels either side of the star, `sampling` to a λ/D."""

    def __init__(
        self, pupil: Pupil, wavelength: float, reach: int, sampling: float, coronagraph: bool
    ) -> None:
        self.side = 2 * reach + 1
        self._pupil, self._wavelength, self._coronagraph = pupil, wavelength, coronagraph
        waves = pupil.waves(np.arange(reach + 1) / sampling)
        self._tables = pupil.averaging_tables(waves)
        self._flat_field = padded(waves[0] @ pupil.weight @ waves[0].T)

    def allocate(self, frames: int, with_field: bool = False) -> Images:
        """Room for `expose` to fill. Without the field, `field` has no frames."""
        field = empty(frames * with_field, self.side, self.side, 2).view(np.complex64)[..., 0]
        return Images(empty(frames, self.side, self.side), empty(frames), field)

    def expose(self, parts: Array, out: Images | None = None) -> Images:
        """Image the folded paths `parts` [m]."""
        if out is None:
            out = self.allocate(len(parts))
        field = out.field.view(np.float32).reshape(-1, self.side, self.side, 2)
        focal_field(
            parts,
            self._wavelength,
            self._pupil.quadrant,
            *self._tables,
            self._flat_field,
            self._coronagraph,
            field,
            out.intensity,
            out.peak,
        )
        return out
