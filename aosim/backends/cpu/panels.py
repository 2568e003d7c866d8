"""Products of block-sparse matrices with a few vectors or with many.

BLAS repacks its matrix on every call, which is most of the cost when the loop has only two frames
to multiply. Here a matrix is packed once, without its zeros, as panels of a few rows in the order
in which they are read. Each vector has a row of work, which holds first the vector and then the
sums of every panel, where the next factor's panels find them.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.simd import LANES, broadcast, fma, load, not_unrolled, splat, store
from aosim.backends.device import Factor, Submatrix
from aosim.support.arrays import Array, empty, require_float32, round_up, zeros
from aosim.support.cores import split

_HEIGHT = 3 * LANES  # with four vectors, twelve sums: as many as AVX2 has registers for
_GROUP = 32  # as many vectors as stay in the cache while the panels pass
_LARGE_BYTES = 1 << 23  # beyond this, two cores read a matrix from memory faster than one does


class PairMixing(NamedTuple):
    """The matrix that makes own × x + other × x[partners] of a vector x. Partners are mutual."""

    partners: Array
    own: Array
    other: Array

    def transposed(self) -> "PairMixing":
        """The transposed matrix."""
        return self._replace(other=self.other[self.partners])


def _gathering(mixing: PairMixing | None, places: Array) -> tuple[Array, Array]:
    """The places and weights [row, 2] of the terms of a `mixing`, or else of a copy."""
    partners, *weights = mixing or (slice(None), np.ones(len(places)), np.zeros(len(places)))
    terms = np.column_stack([places, places[partners]])
    return terms.astype(np.uint32), np.column_stack(weights).astype(np.float32)


def _panels(factor: Factor) -> Iterator[tuple[list[Submatrix], slice]]:
    """The rows of each panel, with the submatrices that have its values: they are read once."""
    sharing: dict[tuple[object, ...], list[Submatrix]] = {}
    for part in factor.submatrices:
        if part.rows.max() >= factor.shape[0] or part.columns.max() >= factor.shape[1]:
            raise ValueError(f"a submatrix lies outside the shape {factor.shape}")
        memory = part.values.ctypes.data, part.values.shape, part.values.strides
        sharing.setdefault(memory, []).append(part)
    for parts in sharing.values():
        for top in range(0, len(parts[0].rows), _HEIGHT):
            yield parts, slice(top, top + _HEIGHT)


class PanelProduct:
    """A product of block-sparse matrices, packed for the CPU and applied in turn.

    Any mixing `before` is applied first, and any `after` last.
    """

    def __init__(
        self, *factors: Factor, before: PairMixing | None = None, after: PairMixing | None = None
    ) -> None:
        self._width = factors[0].shape[1]
        self._height = factors[-1].shape[0]
        places = np.arange(self._width)
        start = 0
        listed = 0
        entry = _gathering(before, places)
        end = round_up(self._width + 1)
        layout = list[Sequence[int]]()
        columns = []
        pieces = []
        self._stages = []
        for factor in factors:
            made = np.full(factor.shape[0], self._width)  # where work has a 0
            first = len(layout)
            for parts, rows in _panels(factor):
                used = np.flatnonzero(parts[0].values[rows].any(axis=0))
                layout.append((start, len(used), listed, end, len(parts)))
                pieces.append((start, parts[0].values[rows], used))
                start += len(used)
                listed = listed + len(used) * len(parts)
                for part in parts:
                    columns.append(places[part.columns[used]])
                    made[part.rows[rows]] = end + np.arange(len(part.rows[rows]))
                    end += _HEIGHT
            places = made
            self._stages.append(range(first, len(layout)))
        values = zeros(_HEIGHT // LANES, start, LANES)
        for start, panel, used in pieces:
            for stream, top in enumerate(range(0, len(panel), LANES)):
                some = panel[top : top + LANES].T[used]
                values[stream, start : start + len(used), : some.shape[1]] = some
        panels = values, np.concatenate(columns).astype(np.uint32), np.array(layout)
        #: All that the kernel `product` needs. A plain tuple is the quickest for Numba to take.
        self.packed = *entry, *panels, *_gathering(after, places), round_up(end)
        self.is_large = values.nbytes >= _LARGE_BYTES

    def apply(self, vectors: Array, out: Array | None = None) -> Array:
        """The product with each of `vectors` [..., column]."""
        shape = *vectors.shape[:-1], self._height
        if out is None:
            out = empty(*shape)
        rows = vectors.reshape(-1, vectors.shape[-1])
        require_float32(rows, len(rows), self._width)
        require_float32(out, *shape)
        products = out.reshape(len(rows), self._height)
        if self.is_large:
            for first in range(0, len(rows), _GROUP):
                self._on_idle_cores(rows[first : first + _GROUP], products[first : first + _GROUP])
        else:
            product(self.packed, rows, products)
        return out

    def _on_idle_cores(self, vectors: Array, out: Array) -> None:
        entries, entry_weights, values, columns, layout, exits, exit_weights, pitch = self.packed
        work = _enter(entries, entry_weights, vectors, pitch)

        def multiply(stage: range) -> None:
            stage_panels = layout[stage.start : stage.stop]
            split(
                lambda x: _multiply(values, columns, stage_panels[x.start : x.stop], work),
                len(stage_panels),
            )

        for stage in self._stages:
            multiply(stage)
        _gather(exits, exit_weights, work[: len(out)], out)

    def add_to(self, vectors: Array, out: Array) -> None:
        """Add the product with each of `vectors` to `out`."""
        out += self.apply(vectors)


@kernel
def _gather(places: Array, weights: Array, vectors: Array, out: Array) -> None:
    for a in range(0, len(vectors), 2):
        b = min(a + 1, len(vectors) - 1)
        for row in range(len(places)):
            here = places[row, 0]
            there = places[row, 1]
            own_weight = weights[row, 0]
            other = weights[row, 1]
            first = own_weight * vectors[a, here] + other * vectors[a, there]
            second = own_weight * vectors[b, here] + other * vectors[b, there]
            out[np.uint64(a), row] = first
            out[np.uint64(b), row] = second


@kernel
def _enter(places: Array, weights: Array, vectors: Array, pitch: int) -> Array:
    """The rows of work for some `vectors`, and one of zeros if that makes whole pairs."""
    work = np.empty((len(vectors) + len(vectors) % 2, pitch), np.float32)
    work[len(vectors) :] = 0
    work[:, len(places)] = 0
    _gather(places, weights, vectors, work)
    return work


@helper
def _column(values: Array, index: int) -> tuple[Any, Any, Any]:
    """A panel's column. Memory delivers three streams half as fast again as one."""
    at = index * LANES
    stream = values.strides[0] >> 2
    return load(values, at), load(values, at + stream), load(values, at + 2 * stream)


@helper
def _store_sums(work: Array, at: int, sums: tuple[object, ...]) -> None:
    for index, total in enumerate(sums):
        store(work, at + index // 3 * work.shape[1] + index % 3 * LANES, total)


@helper
def _one_pair(values: Array, columns: Array, work: Array, job: tuple[int, int, int]) -> None:
    """A `job` is where a panel's columns are listed, its first vector's work, and its sums."""
    listed, at_a, target = job
    pitch = work.shape[1]
    a0 = a1 = a2 = b0 = b1 = b2 = splat(0.0)
    for index in range(values.shape[1]):
        column = columns[np.uint64(listed + index)]
        m0, m1, m2 = _column(values, index)
        x = broadcast(work, at_a + column)
        a0 = fma(m0, x, a0)
        a1 = fma(m1, x, a1)
        a2 = fma(m2, x, a2)
        x = broadcast(work, at_a + pitch + column)
        b0 = fma(m0, x, b0)
        b1 = fma(m1, x, b1)
        b2 = fma(m2, x, b2)
    _store_sums(work, target, (a0, a1, a2, b0, b1, b2))


@helper
def _two_pairs(
    values: Array,
    columns: Array,
    work: Array,
    job: tuple[int, int, int],
    other: tuple[int, int, int],
) -> None:
    listed, at_a, target = job
    also_listed, at_c, next_target = other
    pitch = work.shape[1]
    a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = splat(0.0)
    for index in range(values.shape[1]):
        not_unrolled()
        column = columns[np.uint64(listed + index)]
        m0, m1, m2 = _column(values, index)
        x = broadcast(work, at_a + column)
        a0 = fma(m0, x, a0)
        a1 = fma(m1, x, a1)
        a2 = fma(m2, x, a2)
        x = broadcast(work, at_a + pitch + column)
        b0 = fma(m0, x, b0)
        b1 = fma(m1, x, b1)
        b2 = fma(m2, x, b2)
        column = columns[np.uint64(also_listed + index)]
        x = broadcast(work, at_c + column)
        c0 = fma(m0, x, c0)
        c1 = fma(m1, x, c1)
        c2 = fma(m2, x, c2)
        x = broadcast(work, at_c + pitch + column)
        d0 = fma(m0, x, d0)
        d1 = fma(m1, x, d1)
        d2 = fma(m2, x, d2)
    _store_sums(work, target, (a0, a1, a2, b0, b1, b2))
    _store_sums(work, next_target, (c0, c1, c2, d0, d1, d2))


@helper
def _job(panel: Array, number: int, pitch: int) -> tuple[int, int, int]:
    _, length, listed, target, copies = panel
    pair, copy = divmod(number, copies)
    return listed + copy * length, 2 * pair * pitch, 2 * pair * pitch + target + copy * _HEIGHT


@kernel
def _multiply(values: Array, columns: Array, layout: Array, work: Array) -> None:
    """`layout` has each panel's start in `values`, its length, its start in `columns`, the place of
    its sums, and how many submatrices share it."""
    pitch = work.shape[1]
    for index in range(len(layout)):
        panel = layout[index]
        panel_values = values[:, panel[0] : panel[0] + panel[1]]
        jobs = panel[4] * (len(work) // 2)
        for job in range(0, jobs - 1, 2):
            _two_pairs(
                panel_values, columns, work, _job(panel, job, pitch), _job(panel, job + 1, pitch)
            )
        if jobs % 2:
            _one_pair(panel_values, columns, work, _job(panel, jobs - 1, pitch))


@kernel
def product(packed: tuple[Any, ...], vectors: Array, out: Array) -> None:
    """Apply a `PanelProduct.packed` to `vectors` [vector, column], with no check of their size."""
    entries, entry_weights, values, columns, layout, exits, exit_weights, pitch = packed
    for first in range(0, len(vectors), _GROUP):
        some = vectors[first : first + _GROUP]
        work = _enter(entries, entry_weights, some, pitch)
        _multiply(values, columns, layout, work)
        _gather(exits, exit_weights, work[: len(some)], out[first : first + _GROUP])
