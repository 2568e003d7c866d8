"""What every science camera offers, and the images that it makes."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from aosim.backends.device import Device
from aosim.support.arrays import Array
from aosim.support.units import wavenumber

_DIMMEST = 10  # rad²: nothing is left by then, and fainter images would underflow


def unresolved_dimming(variance: Array, wavelength: float, ratios: Array | float = 1.0) -> Array:
    """The share of the light left by a path of `variance` [m²], too fine for the grid.

    It is Maréchal's exp(-σ²), at `ratios` times the wavenumber of a `wavelength` [m]. The rest
    lands beyond the image, so the peak and the speckles are dimmed alike.
    """
    phase_variance = variance * (wavenumber(wavelength) * ratios) ** 2
    return np.exp(-phase_variance.clip(0, _DIMMEST))


class Images(NamedTuple):
    """The science camera's frames: the instantaneous point-spread function (PSF).

    Frames [..., n, m] relative to the unaberrated peak, and peaks before the coronagraph.
    """

    intensity: Array
    peak: Array
    field: Array

    def dim(self, share: Any) -> None:
        """Keep that share of the light, which broadcasts to the peaks."""
        self.peak[...] *= share
        self.intensity[...] *= share[..., None, None]
        if len(self.field):
            self.field[...] *= share[..., None, None] ** 0.5


class Camera(Protocol):
    """A coronagraph and the camera behind it, which forms the point-spread function (PSF).

    The field at (m, n) λ/D is the pupil's mean of C[exp(2πi OPD / λ)] exp(-2πi (m x + n y)), where
    C is the coronagraph and x and y are in diameters: Fraunhofer diffraction.
    """

    device: Device
    side: int  #: of the image, in pixels

    def expose(
        self, opd: Array, out: Images | None = None, amplitude: Array | None = None
    ) -> Images:
        """Image the optical path differences `opd` [m].

        `amplitude` has the same shape, and holds any log amplitude times λ / 2π.
        """

    def allocate(self, shape: tuple[int, ...], with_field: bool = False) -> Images:
        """Room for `expose` to fill. Without the field, `field` has no frames."""
        device = self.device
        image = (self.side, self.side)
        field_frames = shape[0] if with_field else 0
        field = device.xp.empty((field_frames, *shape[1:], *image), np.complex64)
        return Images(device.empty(*shape, *image), device.empty(*shape), field)
