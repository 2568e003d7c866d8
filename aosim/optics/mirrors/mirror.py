"""What every deformable mirror (DM) offers."""

import math
from typing import Protocol

import numpy as np

from aosim.backends.device import Matrix, Submatrix
from aosim.loop.stages import Mirror
from aosim.optics.fourier import FourierGrid
from aosim.support.arrays import Array


class DeformableMirror(Mirror, Protocol):
    """A deformable mirror (DM), whose modes are orthonormal on the pupil.

    A command holds each mode's rms, in metres of optical path difference (OPD), which is twice the
    movement of the surface. Arrays may have any leading axes.
    """

    grid: FourierGrid

    def drive(self, commands: Array) -> Array:
        """What `commands` [..., mode] ask of the mirror's own actuators, whatever their stroke."""

    def surface(self, drive: Array) -> Array:
        """The OPD [m] that a `drive` [..., realization, entry] makes, in folded form."""

    def shape(self, commands: Array) -> Array:
        """The OPD [m] that `commands` [..., mode] make as calibrated, in folded form."""

    def coefficients(self, opd: Array) -> Array:
        """The projection [..., mode] of an OPD [m] on the modes."""

    def waves(self, drive: Array, surface: Array | None = None, out: Array | None = None) -> Array:
        """The Fourier vectors of the true shapes. Pass their `surface` if it is at hand."""

    def fourier(self, commands: Array, out: Array | None = None) -> Array:
        """The Fourier vectors of the shapes that `commands` make as calibrated."""

    def fitting(self, damping: float) -> Matrix:
        """The damped least-squares matrix from Fourier vectors to commands."""

    def filtered_coefficients(self, vectors: Array, out: Array | None = None) -> Array:
        """The projection [..., mode] of the low-pass filtered OPD with these Fourier vectors."""


def damped_fit(waves: Submatrix, fill: float, damping: float) -> Submatrix:
    """The block of `fitting` for orthonormal shapes with these `waves` [shape, Fourier vector].

    `fill` is the pupil's share of the grid. Shapes that the vectors show in full are fitted in
    full.
    """
    values = math.sqrt(fill) * waves.values.astype(float)
    normal = values @ values.T + damping * np.eye(len(values))
    fit = (1 + damping) * math.sqrt(fill) * np.linalg.solve(normal, values)
    return waves._replace(values=fit.astype(np.float32))
