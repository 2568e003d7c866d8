"""Orthonormalises the Fourier modes on the pupil.

Orthonormalising cos + p sin in ring order is one large QR factorisation. It is done here in two
small steps that give the same modes. First each parity sector's separable waves are
orthonormalised ring by ring. Whole rings span the same space either way, so what is left is one
rotation within each ring. On a pupil with no symmetry, the four sectors are taken as one.

If x and y can change places too, two sectors are each other's transposes, and the shapes of the
other two are made symmetric or antisymmetric. `fourier_symmetry` uses that to halve the matrices.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg

from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.fourier import FourierGrid, ring_modes
from aosim.support.arrays import Array

#: Up to this condition number, which the paper's order 24 is within, rounding moves the outermost
#: modes by 2 % at most. Beyond it rounding chooses them, so they are made as they always were.
_WORST_CONDITION = 3e14


class Sector(NamedTuple):
    """Waves that are orthogonal to all others, ring by ring, and the pixels that they live on."""

    parity: Array
    n: Array
    m: Array
    y: Array
    x: Array


def sectors(grid: FourierGrid) -> list[Sector]:
    """The sectors of the basis, one for each of the pupil's parts."""
    entries = [grid.sector_entries(parity) for parity in range(4)]
    waves = [np.array([np.full(len(n), parity), n, m]) for parity, (n, m) in enumerate(entries)]
    is_open = grid.pupil.weight > 0
    off_axis = grid.pupil.coordinates > 0
    if not isinstance(grid.pupil, FoldedPupil):
        every = np.concatenate(waves, axis=1)
        by_ring = np.argsort(every[1:].max(axis=0), kind="stable")
        return [Sector._make([*every[:, by_ring], *np.nonzero(is_open)])]
    found = []
    for parity, sector_waves in enumerate(waves):
        rows = off_axis | (parity < 2)
        columns = off_axis | (parity % 2 == 0)
        found.append(Sector._make([*sector_waves, *np.nonzero(is_open & rows[:, None] & columns)]))
    return found


def _positive_qr(matrix: Array) -> tuple[Array, Array]:
    """Householder QR in float64. The modes are so nearly dependent that nothing cheaper works."""
    q, r = linalg.qr(matrix, mode="economic", overwrite_a=True)
    signs = np.where(np.diag(r) < 0, -1.0, 1.0)
    q *= signs
    return q, r * signs[:, None]


def _weighted_waves(grid: FourierGrid, sector: Sector) -> Array:
    """A sector's waves [pixel, wave], times the root of each pixel's weight."""
    parity, n, m, y, x = sector
    waves = grid.waves[parity // 2, n][:, y] * np.sqrt(grid.pupil.weight[y, x])
    waves *= grid.waves[parity % 2, m][:, x]
    return waves.T


def _transposes(first: Sector, second: Sector) -> tuple[Array, Array]:
    """Where the transposes of the pixels and of the waves of one sector are in another."""

    def find(rows: Array, columns: Array, among: tuple[Array, Array]) -> Array:
        table = np.zeros(np.max(among, axis=1) + 1, int)
        table[among] = np.arange(len(among[0]))
        return table[columns, rows]

    pixels = find(first.y, first.x, (second.y, second.x))
    waves = find(first.n, first.m, (second.n, second.m))
    return pixels, waves


def _sums_and_differences(rows: Array, partners: Array) -> Array:
    """The first row of each pair as their sum and the second as their difference, over √2.

    It is its own inverse.
    """
    side = np.sign(partners - np.arange(len(partners)))[:, None]
    return np.where(side, (side * rows + rows[partners]) * math.sqrt(0.5), rows)


def _symmetric_qr(matrix: Array, pixels: Array, waves: Array) -> tuple[Array, Array]:
    """A QR factorisation whose shapes keep or change their sign when `pixels` are exchanged."""
    both = _sums_and_differences(_sums_and_differences(matrix.T, waves).T, pixels)
    q = np.zeros(matrix.shape)
    r = np.zeros((len(waves),) * 2)
    for is_sum in True, False:
        rows, columns = ((x >= np.arange(len(x))) == is_sum for x in (pixels, waves))
        if columns.any():
            block = np.ix_(rows, columns)
            q[block], r[np.ix_(columns, columns)] = _positive_qr(both[block])
    return _sums_and_differences(q, pixels), _sums_and_differences(r.T, waves).T


def _sector_factors(grid: FourierGrid, found: list[Sector]) -> Iterator[tuple[Array, Array]]:
    """Each sector's weighted shapes [pixel, k], and their overlaps [k, wave] with its waves."""
    mask = grid.pupil.mask
    last = found[-1]
    has_room = (last.y > last.x).sum() >= math.comb(grid.order + 2, 2)  # in half a quadrant
    if len(found) == 4 and has_room and np.array_equal(mask, mask.T):
        even, odd_in_x, odd_in_y, odd = found
        q, r = _symmetric_qr(_weighted_waves(grid, even), *_transposes(even, even))
        if np.linalg.cond(r) < _WORST_CONDITION:
            yield q, r
            q, r = _positive_qr(_weighted_waves(grid, odd_in_x))
            yield q.copy(), r
            pixels, waves = _transposes(odd_in_y, odd_in_x)
            yield q[pixels], r[:, waves]
            yield _symmetric_qr(_weighted_waves(grid, odd), *_transposes(odd, odd))
            return
    yield from (_positive_qr(_weighted_waves(grid, sector)) for sector in found)


def factorise(grid: FourierGrid) -> Mapping[str, Array]:
    """The factors of the basis, in float32, for a grid on the CPU.

    `shapes{s}` [pixel, k] are sector s's orthonormal shapes, of unit rms, and `triangle{s}` [k, k]
    their overlaps with its waves, which are triangular ring by ring. Both are without piston.
    `rotation{M}` [mode, shape] makes ring M's modes from its shapes, taken sector by sector.
    """
    factors = {}
    triangles = []
    rings = []
    positions = []
    found = sectors(grid)
    for sector, (q, r) in enumerate(_sector_factors(grid, found)):
        parity, n, m, y, x = found[sector]
        q /= np.sqrt(grid.pupil.weight[y, x])[:, None]
        kept = slice(sector == 0, None)  # piston goes first, and is then dropped
        factors[f"shapes{sector}"] = q[:, kept].astype(np.float32)
        factors[f"triangle{sector}"] = r[kept, kept].astype(np.float32)
        triangles.append(r)
        rings.append(np.maximum(n, m))
        positions.append(grid.index(parity, n, m))
    for ring in range(1, grid.order + 1):
        members = [sector_rings == ring for sector_rings in rings]
        overlaps = linalg.block_diag(
            *(r[np.ix_(inside, inside)] for r, inside in zip(triangles, members, strict=True))
        )
        waves = np.concatenate([p[inside] for p, inside in zip(positions, members, strict=True)])
        vectors = np.zeros((len(waves), grid.size))
        vectors[:, waves] = overlaps
        rotation, _ = _positive_qr(grid.named_modes(vectors)[:, ring_modes(ring)])
        factors[f"rotation{ring}"] = rotation.T.astype(np.float32)
    return factors
