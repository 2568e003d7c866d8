"""What every deformable mirror (DM) offers."""

from typing import Protocol

from aosim.arrays import Array
from aosim.loop.stages import Mirror
from aosim.optics.fourier import FourierGrid


class DeformableMirror(Mirror, Protocol):
    """A deformable mirror (DM), whose modes are orthonormal on the pupil.

    A command holds each mode's rms, in metres of optical path difference (OPD), which is twice the
    movement of the surface. Arrays may have any leading axes.
    """

    grid: FourierGrid

    def drive(self, commands: Array) -> Array:
        """What `commands` [..., mode] ask of the mirror's own actuators, whatever their stroke."""

    def surface(self, drive: Array) -> Array:
        """The OPD [m] that a `drive` [..., realization, entry] truly makes, as the pupil's
        parts."""

    def shape(self, commands: Array) -> Array:
        """The OPD [m] that `commands` [..., mode] make as calibrated, as the pupil's parts."""

    def coefficients(self, parts: Array) -> Array:
        """The projection [..., mode] of an OPD [m] on the modes."""

    def filtered_coefficients(self, vectors: Array, out: Array | None = None) -> Array:
        """The projection [..., mode] of the low-pass filtered OPD with these Fourier vectors."""
