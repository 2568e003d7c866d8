"""The ideal mirror, which makes the orthonormalised Fourier modes exactly."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from aosim.arrays import Array
from aosim.cpu.panels import PanelMatrix, Submatrix
from aosim.optics.basis import sector_pixels
from aosim.optics.fourier import FourierGrid, ring_modes


class FourierMirror:
    """Moves between modal coefficients, Fourier vectors and folded images, with no inverse.

    All arrays have one row per frame. Modes have unit rms over the pupil. `factors` come from
    `basis.factorise`.
    """

    def __init__(self, grid: FourierGrid, factors: Mapping[str, Array]) -> None:
        self.grid = grid
        self.modes = len(grid.modes)
        self.fourier_size = grid.size
        rings: list[Array] = []
        triangles, self._shapes = [], []
        for sector in range(4):
            n, m = (index[sector == 0 :] for index in grid.sector_entries(sector))
            shapes = sum(map(len, rings)) + np.arange(len(n))
            rings.append(np.maximum(n, m))
            waves = grid.index(sector, n, m)
            triangles.append(Submatrix(shapes, waves, factors[f"triangle{sector}"]))
            y, x = sector_pixels(grid, sector)
            pixels = np.ravel_multi_index((sector, y, x), grid.pupil.parts_shape)
            self._shapes.append(Submatrix(pixels, shapes, factors[f"shapes{sector}"]))
        ring_of_shape = np.concatenate(rings)
        rotations = [
            Submatrix(ring_modes(r), np.flatnonzero(ring_of_shape == r), factors[f"rotation{r}"])
            for r in range(1, grid.order + 1)
        ]
        square = self.modes, self.modes
        self._rotate = PanelMatrix(square, rotations)
        self._unrotate = PanelMatrix(square, [part.transposed() for part in rotations])
        self._to_waves = PanelMatrix((grid.size, self.modes), [t.transposed() for t in triangles])
        filtered = [part._replace(values=grid.fill * part.values) for part in triangles]
        self._from_waves = PanelMatrix((self.modes, grid.size), filtered)
        self._parts_size = math.prod(grid.pupil.parts_shape)

    def fourier(self, commands: Array, out: Array | None = None) -> Array:
        """Fourier vectors of the mirror's shapes."""
        return self._to_waves.apply(self._unrotate.apply(commands), out)

    def filtered_coefficients(self, vectors: Array, out: Array | None = None) -> Array:
        """Modal coefficients of the low-pass filtered images that have these Fourier vectors."""
        return self._rotate.apply(self._from_waves.apply(vectors), out)

    def shape(self, commands: Array) -> Array:
        """The mirror's shapes as folded images."""
        parts = self._to_pixels.apply(self._unrotate.apply(commands))
        return parts.reshape(len(commands), *self.grid.pupil.parts_shape)

    def coefficients(self, parts: Array) -> Array:
        """Modal coefficients of folded images, with no filter."""
        return self._rotate.apply(self._from_pixels.apply(parts.reshape(len(parts), -1)))

    @functools.cached_property
    def _to_pixels(self) -> PanelMatrix:
        return PanelMatrix((self._parts_size, self.modes), self._shapes)

    @functools.cached_property
    def _from_pixels(self) -> PanelMatrix:
        weighted = []
        for sector, (pixels, shapes, values) in enumerate(self._shapes):
            weight = self.grid.pupil.weight[sector_pixels(self.grid, sector)].astype(np.float32)
            weighted.append(Submatrix(shapes, pixels, values.T * weight))
        return PanelMatrix((self.modes, self._parts_size), weighted)
