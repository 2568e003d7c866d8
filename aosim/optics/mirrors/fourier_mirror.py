"""The ideal mirror, which makes the orthonormalised Fourier modes exactly."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aosim.backends.cpu.dense_blocks import DenseBlocks
from aosim.backends.device import Factor, Matrix, Submatrix
from aosim.loop.stages import Block
from aosim.optics.fourier import FourierGrid, ring_modes
from aosim.optics.mirrors.fourier_basis import sectors
from aosim.optics.mirrors.fourier_symmetry import symmetric_products
from aosim.optics.mirrors.mirror import damped_fit
from aosim.support.arrays import Array


class FourierMirror:
    """The paper's ideal deformable mirror (DM), which makes Fourier modes exactly.

    Moves between modal coefficients, Fourier vectors and folded images, with no inverse.

    Arrays may have any leading axes. Modes have unit rms over the pupil. `factors` come from
    `fourier_basis.factorise`.
    """

    drive_size = 0
    is_limited = is_misregistered = False

    def __init__(self, grid: FourierGrid, factors: Mapping[str, Array]) -> None:
        self.grid = grid
        self.modes = len(grid.modes)
        self.fourier_size = grid.size
        rings: list[Array] = []
        triangles = []
        parities = []
        self._shapes = []
        for sector, (*entries, y, x) in enumerate(sectors(grid)):
            parity, n, m = (index[sector == 0 :] for index in entries)
            shapes = sum(map(len, rings)) + np.arange(len(n))
            rings.append(np.maximum(n, m))
            parities.append(parity)
            waves = grid.index(parity, n, m)
            triangles.append(Submatrix(shapes, waves, factors[f"triangle{sector}"]))
            pixels = np.ravel_multi_index((sector, y, x), grid.pupil.folded_shape)
            self._shapes.append(Submatrix(pixels, shapes, factors[f"shapes{sector}"]))
        ring_of_shape = np.concatenate(rings)
        rotations = [
            Submatrix(ring_modes(r), np.flatnonzero(ring_of_shape == r), factors[f"rotation{r}"])
            for r in range(1, grid.order + 1)
        ]
        self._rotation = Factor((self.modes, self.modes), rotations)
        self._triangle = Factor((self.modes, grid.size), triangles)
        self._folded_size = math.prod(grid.pupil.folded_shape)
        #: Both products as a CPU's kernel takes them, unless they are worth several cores.
        self.packed: tuple[Any, ...] = ()
        products: Sequence[Matrix]
        if grid.device.kind == "cpu":
            is_even = np.isin(np.concatenate(parities), (0, 3))
            panels = symmetric_products(grid, self._triangle, self._rotation, is_even)
            products = panels
            self.packed = () if any(x.is_large for x in panels) else tuple(x.packed for x in panels)
        else:
            products = tuple(grid.device.matrix(*x) for x in self._factors())
        self._to_waves, self._from_waves = products

    def _factors(self) -> tuple[tuple[Factor, Factor], tuple[Factor, Factor]]:
        """The factors from commands to Fourier vectors, and those back through the filter."""
        shape, parts = self._triangle
        filtered = Factor(shape, [x._replace(values=self.grid.fill * x.values) for x in parts])
        there = self._rotation.transposed(), self._triangle.transposed()
        back = filtered, self._rotation
        return there, back

    def move(self, block: Block, step: slice) -> None:
        """Do nothing, since this mirror makes every command as it is."""

    def waves(self, drive: Array, surface: Array | None = None, out: Array | None = None) -> Array:
        """The Fourier vectors of the shapes."""
        return self.fourier(drive, out)

    def drive(self, commands: Array) -> Array:
        """The commands themselves, since this mirror has no actuators."""
        return commands

    def fourier(self, commands: Array, out: Array | None = None) -> Array:
        """Fourier vectors of the mirror's shapes."""
        return self._to_waves.apply(commands, out)

    def filtered_coefficients(self, vectors: Array, out: Array | None = None) -> Array:
        """Modal coefficients of the low-pass filtered images that have these Fourier vectors."""
        return self._from_waves.apply(vectors, out)

    @functools.cached_property
    def _filtering(self) -> Matrix:
        there, back = self._factors()
        return self.grid.device.serial_matrix(*there, *back)

    def seen(self, commands: Array, waves: Array | None, out: Array) -> None:
        """Write the modes of the shapes through the low-pass filter, and any of their `waves`."""
        if waves is None:
            self._filtering.apply(commands, out)
        else:
            self.filtered_coefficients(self.fourier(commands, waves), out)

    def fitting(self, damping: float) -> Matrix:
        """The damped least-squares matrix from Fourier vectors to commands."""
        parts = [damped_fit(part, self.grid.fill, damping) for part in self._triangle.submatrices]
        return self.grid.device.matrix(Factor(self._triangle.shape, parts), self._rotation)

    def shape(self, commands: Array) -> Array:
        """The mirror's shapes as folded images."""
        opd = self._to_pixels.apply(commands)
        return opd.reshape(*commands.shape[:-1], *self.grid.pupil.folded_shape)

    def surface(self, drive: Array) -> Array:
        """The OPD [m] that a `drive` makes, in folded form."""
        return self.shape(drive)

    def coefficients(self, opd: Array) -> Array:
        """Modal coefficients of folded images, with no filter."""
        return self._from_pixels.apply(opd.reshape(*opd.shape[:-3], self._folded_size))

    @functools.cached_property
    def _to_pixels(self) -> Matrix:
        shapes = Factor((self._folded_size, self.modes), self._shapes)
        return self.grid.device.matrix(self._rotation.transposed(), shapes)

    @functools.cached_property
    def _from_pixels(self) -> Matrix:
        weighted = []
        for sector, (pixels, shapes, values) in zip(sectors(self.grid), self._shapes, strict=True):
            weight = self.grid.pupil.weight[sector.y, sector.x].astype(np.float32)
            weighted.append(Submatrix(shapes, pixels, values.T * weight))
        projection = Factor((self.modes, self._folded_size), weighted)
        if self.grid.device.kind == "cpu" and len(weighted) > 1:  # so that cores can share them
            return DenseBlocks(projection, self._rotation)
        return self.grid.device.matrix(projection, self._rotation)
