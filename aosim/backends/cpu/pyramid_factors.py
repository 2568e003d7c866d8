"""Splits a pyramid's convolutions into one that all its modulation points share, and small rests.

Moving the apex gives each face a phase, and hands a narrow strip of the focal plane from one face
to the other. Only a few smooth functions over the pupil reach that strip, so its rank is low.

Opposite apexes give the same light as the two *halves* of their kernel, the even one and the odd
one. Each is a real matrix, but for the pupil's shifted copies, and neither mixes the parities.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from aosim.backends.cpu.simd import LANES
from aosim.backends.device import PyramidTables
from aosim.support.arrays import Array, padded, round_up

_NEGLIGIBLE = 1e-6  # of a field's amplitude, which is about float32's rounding in these sums


class PyramidFactors(NamedTuple):
    """A pyramid along one axis, from a folded field to the samples beyond the detector's middle.

    With the apex on the axis, the halves are the sum and the difference of the two faces' fields.
    One face's is symmetric about the middle of these samples, where its pupil lies. The other's
    pupil lies across the axis, so its field is smooth here, and of low rank. Another apex has
    `weights` times those halves, plus `strips` times the first `ranks` of the smooth functions.
    """

    resampling: Array  #: [parity, sample, padded pixel]
    transposed: Array  #: [parity, pixel, padded sample], of the resampling
    #: [parity, row, sample]: the smooth functions, the near face's outer half, and the far one's
    shared: Array
    far: Array  #: [parity, detector's sample, function]: the far face, from those last rows
    shifts: Array  #: [half, parity, place]: the imaginary part, which is zero in other places
    places: Array  #: [place, (detector's sample, sample)]
    weights: Array  #: [half, apex]
    strips: Array  #: [half, apex, function, parity, padded detector's sample]
    ranks: Array  #: [apex]


def folded(matrix: Array) -> Array:
    """[..., parity, row, column]: the later half of the rows, for a sum and for a difference of
    mirrored values. The middle column of an odd number is its own mirror image."""
    rows, columns = matrix.shape[-2:]
    later = matrix[..., rows // 2 :, :]
    near = later[..., columns // 2 :]
    far = later[..., ::-1][..., columns // 2 :]
    halves = np.stack([near + far, near - far], axis=-3) / 2
    halves[..., : columns % 2] /= 2
    return halves


def _smooth_functions(rests: Array, parity: int) -> Array:
    """Orthonormal rows that hold those of `rests`, with the slowest first, which suffice for an
    apex near the axis."""
    _, sizes, functions = linalg.svd(rests, full_matrices=False)
    functions = functions[sizes > _NEGLIGIBLE]
    angles = np.arccos((np.arange(rests.shape[1]) + 0.5) / rests.shape[1])
    chebyshev = np.cos(np.outer(angles, 2 * np.arange(len(functions)) + parity))
    return np.linalg.qr(functions @ chebyshev)[0].T @ functions


def factorise(tables: PyramidTables) -> PyramidFactors:
    """The factors of a pyramid's `tables`."""
    count = len(tables.resampling)
    side = tables.side
    first, second = tables.faces
    lags = np.arange(2 * side)[:, None] - np.arange(count) + count - 1
    halves = 2 if tables.phases.any() else 1
    weights = np.array([np.cos(tables.phases), np.sin(tables.phases)])[:halves]
    axial = 1j * np.array([first + second, first - second])[:halves]
    mirrored = tables.kernels[:, ::-1]
    by_symmetry = (
        np.array([1j * (tables.kernels + mirrored), tables.kernels - mirrored])[:halves] / 2
    )
    rests = (by_symmetry - weights[..., None] * axial[:, None]).real

    # A triangle has the rows of all the apexes, in memory that does not grow with their number.
    triangles: Array = np.zeros((2, 0, count // 2))
    for rest in rests.reshape(-1, rests.shape[2]):
        rows = np.concatenate([triangles, folded(rest[lags])], axis=1)
        triangles = np.asarray(np.linalg.qr(rows, "r"))
    smooth = [_smooth_functions(rows, parity) for parity, rows in enumerate(triangles)]
    room = round_up(max(map(len, smooth)), LANES)
    functions = np.array([np.pad(x, ((0, room - len(x)), (0, 0))) for x in smooth])
    strips = np.array(
        [[(functions @ folded(x[lags]).swapaxes(1, 2)).swapaxes(0, 1) for x in y] for y in rests]
    )
    matters = (np.linalg.norm(strips, axis=-1) > _NEGLIGIBLE).any(axis=(0, 3))
    ranks = (matters * np.arange(1, room + 1)).max(axis=1, initial=0)

    near, far = folded(1j * tables.faces[:, lags]).real
    vectors, sizes, rows = np.linalg.svd(far, full_matrices=False)
    rank = (sizes > _NEGLIGIBLE).sum(axis=1).max()
    shared = np.concatenate([functions, near[:, side // 2 :], rows[:, :rank]], axis=1)
    copies = folded(axial[:, lags]).imag
    places = np.argwhere((abs(copies) > _NEGLIGIBLE).any(axis=(0, 1)))
    resampling = 2 * folded(tables.resampling)
    return PyramidFactors(
        padded(resampling),
        padded(resampling.swapaxes(1, 2)),
        np.ascontiguousarray(shared, np.float32),
        np.ascontiguousarray((vectors * sizes[:, None])[..., :rank], np.float32),
        np.ascontiguousarray(copies[:, :, places[:, 0], places[:, 1]], np.float32),
        np.ascontiguousarray(places),
        weights.astype(np.float32),
        padded(strips),
        ranks,
    )
