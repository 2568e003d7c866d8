"""Products of a few large, dense blocks with many vectors, such as a whole block of frames."""

import math

import numpy as np

from aosim.backends.cpu.compile import kernel
from aosim.backends.cpu.panels import PanelProduct
from aosim.backends.cpu.simd import HAS_MANY_REGISTERS, WIDE
from aosim.backends.cpu.tiles import multiply
from aosim.backends.device import Factor
from aosim.support.arrays import Array, zeros
from aosim.support.cores import split

_HEIGHT = 2 * WIDE if HAS_MANY_REGISTERS else WIDE  # of a panel: one strip of `multiply`
_GROUP = 132  # vectors whose entries for one block stay in the cache, in whole tiles of `multiply`


class DenseBlocks:
    """The product of a `large` factor and then a `small` one, as a `Matrix`.

    It adds up in the same order as `PanelProduct`, with wider vectors and no look-up of columns.
    """

    def __init__(self, large: Factor, small: Factor) -> None:
        self._height = large.shape[0]
        self._then = PanelProduct(small)
        self._blocks = []
        for rows, columns, values in large.submatrices:
            panels = zeros(math.ceil(len(rows) / _HEIGHT), len(columns), _HEIGHT)
            for index, panel in enumerate(panels):
                some = values[index * _HEIGHT : (index + 1) * _HEIGHT]
                panel[:, : len(some)] = some.T
            self._blocks.append((rows.astype(np.uint32), columns.astype(np.uint32), panels))

    def apply(self, vectors: Array, out: Array | None = None) -> Array:
        """The product with each of `vectors` [..., column]."""
        each = np.ascontiguousarray(vectors, np.float32).reshape(-1, vectors.shape[-1])
        sums = np.zeros((len(each), self._height), np.float32)

        def add(some: range) -> None:
            for block in self._blocks[some.start : some.stop]:
                for first in range(0, len(each), _GROUP):
                    _product(*block, each[first : first + _GROUP], sums[first : first + _GROUP])

        split(add, len(self._blocks))
        return self._then.apply(sums.reshape(*vectors.shape[:-1], -1), out)

    def add_to(self, vectors: Array, out: Array) -> None:
        """Add the product with each of `vectors` to `out`."""
        out += self.apply(vectors)


@kernel
def _product(rows: Array, columns: Array, panels: Array, vectors: Array, out: Array) -> None:
    taken = np.empty((len(vectors), len(columns)), np.float32)
    for vector in range(len(vectors)):
        for column in range(len(columns)):
            taken[vector, column] = vectors[vector, columns[column]]
    sums = np.empty((len(vectors), _HEIGHT), np.float32)
    for index in range(len(panels)):
        multiply(taken, panels[index], sums)
        for vector in range(len(vectors)):
            for row in range(index * _HEIGHT, min((index + 1) * _HEIGHT, len(rows))):
                out[vector, rows[row]] = sums[vector, row - index * _HEIGHT]
