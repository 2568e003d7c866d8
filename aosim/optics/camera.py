"""The science camera on a symmetric pupil, behind the perfect coronagraph of order 2 or none."""

from typing import NamedTuple

import numpy as np

from aosim.arrays import Array, padded, stacked
from aosim.device import Device, ImagingTables
from aosim.optics.pupil import Pupil


class Images(NamedTuple):
    """Frames [..., n, m] relative to the unaberrated peak, and peaks before the coronagraph."""

    intensity: Array
    peak: Array
    field: Array


def allocate_images(device: Device, side: int, shape: tuple[int, ...], with_field: bool) -> Images:
    field = device.xp.empty((shape[0] * with_field, *shape[1:], side, side), np.complex64)
    return Images(device.empty(*shape, side, side), device.empty(*shape), field)


class Camera:
    """Images at `wavelength` [m], `reach` pixels either side of the star, `sampling` to a λ/D.

    `planets` [n, m] is added to each frame's intensity, times that frame's peak.
    """

    def __init__(
        self,
        pupil: Pupil,
        wavelength: float,
        reach: int,
        sampling: float,
        coronagraph: bool,
        planets: Array | None = None,
    ) -> None:
        self.side = 2 * reach + 1
        self._device, self._wavelength, self._coronagraph = pupil.device, wavelength, coronagraph
        self._planets = None if planets is None else pupil.device.upload(planets.astype(np.float32))
        waves = pupil.waves(np.arange(reach + 1) / sampling)
        flat_field = pupil.device.upload(padded(waves[0] @ pupil.weight @ waves[0].T))
        self._tables = ImagingTables(pupil.quadrant, *pupil.averaging_tables(waves), flat_field)

    def allocate(self, shape: tuple[int, ...], with_field: bool = False) -> Images:
        """Room for `expose` to fill. Without the field, `field` has no frames."""
        return allocate_images(self._device, self.side, shape, with_field)

    def expose(self, parts: Array, out: Images | None = None) -> Images:
        """Image the folded paths `parts` [m]."""
        if out is None:
            out = self.allocate(parts.shape[:-3])
        self._device.focal_field(
            stacked(parts, 3),
            self._wavelength,
            self._tables,
            self._coronagraph,
            out.field.view(np.float32).reshape(-1, self.side, self.side, 2),
            stacked(out.intensity, 2),
            stacked(out.peak, 0),
        )
        if self._planets is not None:
            out.intensity[...] += out.peak[..., None, None] * self._planets
        return out
