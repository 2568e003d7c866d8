"""Halves the Fourier mirror's matrices, through symmetries beyond those of the parity sectors.

A loop on a CPU waits for these matrices to come from memory. Each symmetry is looked for in the
factors themselves, so those that lack it, such as ones from an older run, are used as they are.
"""

import numpy as np

from aosim.backends.cpu.panels import PairMixing, PanelProduct
from aosim.backends.device import Factor, Submatrix
from aosim.optics.fourier import FourierGrid
from aosim.support.arrays import Array

_ROUNDING = 3e-7  # of float32, in the elements of an orthogonal matrix


def split_triangle(grid: FourierGrid, triangle: Factor) -> tuple[PairMixing, Factor]:
    """A mixing of the waves and then a factor, whose product is the `triangle` [shape, wave].

    A shape that keeps its sign when x and y change places sees only the sum of a wave and its
    transpose, and one that changes it only their difference. Two sectors share their values.
    """
    mixing = PairMixing(np.arange(grid.size), np.ones(grid.size), np.zeros(grid.size))
    parts: list[Submatrix] = []
    for shapes, waves, values in triangle.submatrices:
        partners = grid.transposed_index(waves)
        place = np.full(grid.size, -1)
        place[waves] = np.arange(len(waves))
        if (place[partners] < 0).any():  # they are in another sector
            for twin in parts:
                columns = grid.transposed_index(twin.columns)
                if np.array_equal(values[:, place[columns]], twin.values):
                    waves = columns
                    values = twin.values
            parts.append(Submatrix(shapes, waves, values))
            continue
        keeps, changes = ((values[:, place[partners]] == x * values).all(axis=1) for x in (1, -1))
        if not (keeps ^ changes).all():
            parts.append(Submatrix(shapes, waves, values))
            continue
        mixing.partners[waves] = partners
        mixing.other[waves] = partners != waves
        mixing.own[waves] = np.where(partners < waves, -1, 1)
        for rows, columns, sign in (keeps, partners >= waves, 1), (changes, partners < waves, -1):
            if rows.any():
                parts.append(
                    Submatrix(shapes[rows], waves[columns], sign * values[rows][:, columns])
                )
    return mixing, Factor(triangle.shape, parts)


def split_rotation(rotation: Factor, is_even: Array) -> tuple[Factor, PairMixing | None]:
    """A factor and then a mixing of the modes, whose product is the `rotation` [mode, shape].

    The shapes that are even about the pupil's centre make the cosines, and the others the sines.
    The two modes of a frequency mix one orthonormalised cosine and one such sine.
    """
    size = rotation.shape[0]
    parts = []
    mixing = PairMixing(np.arange(size) ^ 1, np.zeros(size), np.zeros(size))
    for modes, shapes, values in rotation.submatrices:
        for parity, columns in enumerate((is_even[shapes], ~is_even[shapes])):
            pairs = values[:, columns].astype(float).reshape(len(modes) // 2, 2, -1)
            turns, sizes, directions = np.linalg.svd(pairs, full_matrices=False)
            if sizes[:, 1].max() > _ROUNDING:
                return rotation, None
            shares = turns[:, :, 0] * sizes[:, :1]
            mixing.own[modes[parity::2]], mixing.other[modes[1 - parity :: 2]] = shares.T[
                [parity, 1 - parity]
            ]
            parts.append(Submatrix(modes[parity::2], shapes[columns], directions[:, 0]))
    return Factor(rotation.shape, parts), mixing


def symmetric_products(
    grid: FourierGrid, triangle: Factor, rotation: Factor, is_even: Array
) -> tuple[PanelProduct, PanelProduct]:
    """The products from commands to Fourier vectors, and back through the low-pass filter.

    `is_even` [shape] is true for those that are even about the pupil's centre.
    """
    waves, triangle = split_triangle(grid, triangle)
    rotation, modes = split_rotation(rotation, is_even)
    factors = (rotation.transposed(), triangle.transposed())
    before = modes and modes.transposed()
    filtering = waves._replace(own=grid.fill * waves.own, other=grid.fill * waves.other)
    return (
        PanelProduct(*factors, before=before, after=waves.transposed()),
        PanelProduct(triangle, rotation, before=filtering, after=modes),
    )
