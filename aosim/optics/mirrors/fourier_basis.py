"""Orthonormalises the Fourier modes on the pupil.

Orthonormalising cos + p sin in ring order is one large QR factorisation. It is done here in two
small steps that give the same modes. First each parity sector's separable waves are
orthonormalised ring by ring. Whole rings span the same space either way, so what is left is one
rotation within each ring. On a pupil with no symmetry, the four sectors are taken as one.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg

from aosim.arrays import Array
from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.fourier import FourierGrid, ring_modes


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
    is_open, off_axis = grid.pupil.weight > 0, grid.pupil.coordinates > 0
    if not isinstance(grid.pupil, FoldedPupil):
        every = np.concatenate(waves, axis=1)
        by_ring = np.argsort(every[1:].max(axis=0), kind="stable")
        return [Sector._make([*every[:, by_ring], *np.nonzero(is_open)])]
    found = []
    for parity, own in enumerate(waves):
        rows, columns = off_axis | (parity < 2), off_axis | (parity % 2 == 0)
        found.append(Sector._make([*own, *np.nonzero(is_open & rows[:, None] & columns)]))
    return found


def _positive_qr(matrix: Array) -> tuple[Array, Array]:
    """Householder QR in float64. The modes are so nearly dependent that nothing cheaper works."""
    q, r = linalg.qr(matrix, mode="economic", overwrite_a=True)
    signs = np.where(np.diag(r) < 0, -1.0, 1.0)
    q *= signs
    return q, r * signs[:, None]


def factorise(grid: FourierGrid) -> Mapping[str, Array]:
    """The factors of the basis, in float32, for a grid on the CPU.

    `shapes{s}` [pixel, k] are sector s's orthonormal shapes, of unit rms, and `triangle{s}` [k, k]
    their overlaps with its waves, both without piston. `rotation{M}` [mode, shape] makes ring M's
    modes from its shapes, taken sector by sector.
    """
    factors, triangles, rings, positions = {}, [], [], []
    for sector, (parity, n, m, y, x) in enumerate(sectors(grid)):
        root_weight = np.sqrt(grid.pupil.weight[y, x])
        waves = grid.waves[parity // 2, n][:, y] * root_weight
        waves *= grid.waves[parity % 2, m][:, x]
        q, r = _positive_qr(waves.T)
        q /= root_weight[:, None]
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
