"""Your own coronagraph and wavefront sensor (WFS), and wrappers for those of hcipy.

Pass them as `coronagraph=` and `sensor=` to `aosim.simulate`, `aosim.Loop` or
`aosim.write_dataset`. Both take complex NumPy fields [image, y, x] on the pupil's grid, which is
`telescope.pixels` across the diameter. A field is the pupil's amplitude times exp(2πi OPD / λ), for
the optical path difference (OPD) and the wavelength of that camera or sensor.
"""

from typing import Any, Protocol

import numpy as np

from aosim.errors import InputError
from aosim.support.arrays import Array
from aosim.support.units import number

__all__ = ["Coronagraph", "HcipyCoronagraph", "HcipySensor", "SensorOptics"]


class Coronagraph(Protocol):
    """A linear map from the field in the pupil to the field behind the Lyot stop."""

    def __call__(self, fields: Array, /) -> Array:
        """The fields [image, y, x] behind the stop, on the same grid."""


class SensorOptics(Protocol):
    """The optics of a WFS, from the pupil to a square detector. Each pixel is a signal."""

    def images(self, fields: Array, /) -> Array:
        """Intensities [image, side, side] in the unit of `abs(fields)**2`. Binned pixels are
        sums."""


class _HcipyOptics:
    def __init__(self, element: Any, grid: Any = None, wavelength: float | None = None) -> None:
        self.element = element
        self.wavelength = None if wavelength is None else number("wavelength", wavelength, "m")
        known = (grid, getattr(element, "input_grid", None), getattr(element, "pupil_grid", None))
        self.grid: Any = next((x for x in known if x is not None), None)
        if not callable(getattr(element, "forward", None)) or not hasattr(self.grid, "dims"):
            raise InputError(
                f"{type(self).__name__}: needs one of hcipy's optical elements, and then the pupil "
                "grid that it was made for."
            )

    def _wavefronts(self, field: Array, wavelength: float) -> list[Any]:
        """What leaves the element: one wavefront, or one for each point of a modulation."""
        import hcipy

        front = hcipy.Wavefront(hcipy.Field(field.flatten(), self.grid), wavelength)
        behind = self.element.forward(front)
        return behind if isinstance(behind, list) else [behind]

    def _propagate(self, fields: Array) -> list[list[Any]]:
        name = type(self).__name__
        pixels = fields.shape[-1]
        if tuple(self.grid.dims) != (pixels, pixels):
            raise InputError(
                f"{name}: its grid is {self.grid.dims[0]} by {self.grid.dims[1]}, and the pupil "
                f"{pixels} across. Make it with hcipy.make_pupil_grid({pixels}, diameter)."
            )
        if self.wavelength is None:
            one, other = (self._wavefronts(fields[-1], x)[0].power for x in (1, 1e-6))
            if not np.allclose(one, other, 1e-4, 1e-6 * max(one.max(), other.max())):
                raise InputError(
                    f"{name}: this element depends on the wavelength. Give the one that it was "
                    "made for, like wavelength=800e-9, or wavelength=1 in hcipy's default units."
                )
            self.wavelength = 1
        return [self._wavefronts(field, self.wavelength) for field in fields]


class HcipyCoronagraph(_HcipyOptics):
    """An hcipy `element` from the pupil to the plane behind the Lyot stop, as a `Coronagraph`.

    `grid` is the pupil grid that it was made for, if it does not keep that itself. `wavelength`
    [m] is the one that it was made for, if it is not achromatic.
    """

    def __call__(self, fields: Array) -> Array:
        """The fields [image, y, x] behind the stop."""
        behind = [fronts[0].electric_field for fronts in self._propagate(fields)]
        if behind[0].shape != (fields[0].size,):
            raise InputError(
                "HcipyCoronagraph: its element gives a polarised field, or one on another grid. "
                "Give a scalar one, like VortexCoronagraph, that ends behind the Lyot stop."
            )
        return np.array(behind).reshape(fields.shape)


class HcipySensor(_HcipyOptics):
    """The optics of one of hcipy's wavefront sensors, as `SensorOptics`.

    `grid` and `wavelength` are as for `HcipyCoronagraph`. The detector's pixels are sums of
    `binning` by `binning` samples of the element's output.
    """

    def __init__(
        self, element: Any, grid: Any = None, wavelength: float | None = None, binning: int = 1
    ) -> None:
        super().__init__(element, grid, wavelength)
        self.binning = binning

    def images(self, fields: Array) -> Array:
        """Intensities [image, side, side], as the mean over any modulation."""
        powers = [[x.power.shaped for x in fronts] for fronts in self._propagate(fields)]
        images = np.mean(powers, axis=1) / np.mean(self.grid.weights)
        step = self.binning
        count, rows, columns = images.shape
        if not isinstance(step, int) or step < 1 or rows % step or columns % step:
            raise InputError(f"binning: {step!r} will not do. Give a divisor of {rows}.")
        return images.reshape(count, rows // step, step, columns // step, step).sum(axis=(2, 4))
