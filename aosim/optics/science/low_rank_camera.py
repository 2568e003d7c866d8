"""The fast camera on a CPU, for a coronagraph that takes a few smooth waves from the field.

A Lyot mask is so small that only some twenty functions along each axis of the pupil reach it, and
the perfect coronagraph removes a few polynomials. So the field behind the stop needs no focal
plane:

    behind = direct × field - stop × Σ c[i, j] f[i](y) f[j](x)
    c = core applied to the sums of entering × field × f[i](y) f[j](x)

The functions f and the image's waves are even or odd, so every product is real and of half the
size along each axis, whatever the pupil. It equals `GeneralCamera` to rounding.
"""

import numpy as np

from aosim.backends.cpu import quadrants
from aosim.backends.cpu.low_rank_image import LowRankTables, low_rank_images
from aosim.backends.cpu.panels import PanelProduct
from aosim.backends.device import Factor, Submatrix
from aosim.optics import propagation
from aosim.optics.pupil import Pupil
from aosim.optics.science.camera import Camera, Images
from aosim.optics.science.coronagraphs import LowRank
from aosim.support.arrays import Array, round_up, stacked
from aosim.support.units import wavenumber

_ROUNDING = 1e-12  # of the core's largest entry. Less than this is a zero that symmetry makes.


def _packed_core(core: Array) -> PanelProduct:
    """A `LowRank.core` for sums that are laid out as [sector, i, padded j]."""
    rank = core.shape[1]
    layout = 4, rank, round_up(rank)
    places = np.arange(np.prod(layout)).reshape(layout)[..., :rank].ravel()
    matrix = core.transpose(0, 2, 1, 3, 4, 6, 5, 7).reshape(len(places), -1)
    matrix = np.where(abs(matrix) > _ROUNDING * abs(matrix).max(), matrix, 0)
    size = int(np.prod(layout))
    return PanelProduct(Factor((size, size), [Submatrix(places, places, matrix)]))


class LowRankCamera(Camera):
    """The `Camera` behind a `LowRank` coronagraph, at `wavelength` [m].

    Its `axis` [λ/D] is symmetric about a pixel at 0. `planets` [n, m] is added to each frame's
    intensity, times that frame's peak.
    """

    def __init__(
        self,
        pupil: Pupil,
        wavelength: float,
        axis: Array,
        coronagraph: LowRank,
        planets: Array | None = None,
    ) -> None:
        self.side = len(axis)
        self.device = pupil.device
        self._pupil = pupil
        self._wavelength = wavelength
        self._is_dark_on_axis = coronagraph.is_dark_on_axis
        self._planets = None if planets is None else planets.astype(np.float32)
        self._amplitude = (pupil.mask / pupil.area).astype(np.float32)[None]

        angles = np.outer(axis[self.side // 2 :], propagation.pupil_coordinates(pupil.pixels))
        waves = np.stack([np.cos(2 * np.pi * angles), np.sin(2 * np.pi * angles)])
        self._tables = LowRankTables(
            pupil=quadrants.screen(np.ones(pupil.mask.shape)),
            entering=quadrants.screen(coronagraph.entering),
            direct=quadrants.screen(coronagraph.direct),
            stop=quadrants.screen(coronagraph.stop),
            smooth=quadrants.analysis_tables(coronagraph.functions),
            core=_packed_core(coronagraph.core).packed,
            waves=quadrants.analysis_tables(waves),
        )

    def expose(
        self, opd: Array, out: Images | None = None, amplitude: Array | None = None
    ) -> Images:
        """Image the paths `opd` [m], and any log `amplitude` times λ / 2π."""
        if out is None:
            out = self.allocate(opd.shape[:-3])
        paths = np.ascontiguousarray(self._pupil.unfold(stacked(opd, 3)))
        moduli: Array = self._amplitude
        if amplitude is not None:
            moduli = self._pupil.unfold(stacked(amplitude, 3)) * wavenumber(self._wavelength)
            np.exp(moduli, out=moduli)
            moduli *= self._amplitude

        field = out.field.view(np.float32).reshape(-1, self.side, self.side, 2)
        images = field, stacked(out.intensity, 2), stacked(out.peak, 0)
        low_rank_images(paths, moduli, self._wavelength, self._tables, *images)
        if self._is_dark_on_axis:  # or its rounding would be analysed as a speckle
            for values in images[:2]:
                values[:, self.side // 2, self.side // 2] = 0
        if self._planets is not None:
            out.intensity[...] += out.peak[..., None, None] * self._planets
        return out
