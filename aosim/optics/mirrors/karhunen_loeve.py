"""The modes of an actuator mirror: tip, tilt, and the Karhunen-Loève modes of what is left.

They are orthonormal on the pupil, and Kolmogorov turbulence is uncorrelated in all but the first
two, with falling variance.
"""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import fft, linalg

from aosim.optics.mirrors.actuators import influence_profiles, lit_actuators
from aosim.support import machine
from aosim.support.arrays import Array

# Symmetry gives pairs of modes one variance, and rounding would then choose their orientation.
_TIE_BREAK = 1e-4
_VECTORS_AT_ONCE = 256  # not a share for each core, so that rounding is the same on any number
_ROWS_AT_ONCE = 128
_ACTUATORS_AT_ONCE = 4
_MOST_THREADS = 8  # each takes some 30 MB on a large mirror


def _overlaps(profiles: Array, weight: Array, y: Array, x: Array) -> Array:
    """Means over the pupil of the products of two separable functions (y, x)."""
    side = profiles.shape[1]
    pairs = (profiles[:, :, None] * profiles[:, None]).reshape(len(profiles), side, side)
    along_x = weight @ pairs.reshape(len(profiles), -1)
    result = np.empty((len(y), len(y)))
    for row in np.unique(y):
        means = (pairs[:, row].T @ along_x).reshape(side, side, side)
        result[y == row] = means[y, :, x].T[x[y == row]]
    return result


def _covariance(profiles: Array, weight: Array, y: Array, x: Array) -> Array:
    """The covariance of the turbulence's means with the functions (y, x), up to a factor and to
    terms in piston.
    """
    pixels = len(weight)
    size = fft.next_fast_len(2 * pixels - 1, real=True)
    lag = np.minimum(np.arange(size), size - np.arange(size)) / pixels
    structure = np.hypot(np.arange(pixels)[:, None] / pixels, lag) ** (5 / 3)
    kernel = -fft.rfft(structure).real.T  # [frequency in x, lag in y]
    result = np.empty((len(y), len(y)))

    def fill(row: int) -> None:
        """Its actuators' rows from the diagonal on. Later ones lie no further down the pupil."""
        reached = np.flatnonzero(profiles[:, row])
        in_row = np.flatnonzero(y == row)
        top = reached[0]
        near = slice(reached[0], reached[-1] + 1)
        # A function covers few rows, so along y a product is quicker than a transform.
        blur = kernel.take(abs(np.arange(top, pixels)[:, None] - reached), axis=1)
        for some in np.array_split(in_row, math.ceil(len(in_row) / _ACTUATORS_AT_ONCE)):
            images = (weight[near].T * profiles[near, row])[..., None] * profiles[:, None, x[some]]
            lines = (blur @ fft.rfft(images, size, axis=0).view(float)).view(complex)
            for index, line in zip(some, lines.T, strict=True):
                blurred = fft.irfft(line, size)[:, :pixels] * weight[top:]
                means = (profiles[top:].T @ (blurred @ profiles))[y[index:], x[index:]]
                result[index, index:] = result[index:, index] = means

    with ThreadPoolExecutor(min(machine.cores(), _MOST_THREADS)) as threads:
        list(threads.map(fill, np.unique(y)))
    return result


def _in_parts(work: Callable[[slice], object], count: int) -> None:
    """Do the `work` on slices of so many vectors, on several cores."""
    parts = (slice(x, x + _VECTORS_AT_ONCE) for x in range(0, count, _VECTORS_AT_ONCE))
    with ThreadPoolExecutor(min(machine.cores(), _MOST_THREADS)) as threads:
        list(threads.map(work, parts))


class _BandedRoot:
    """The lower Cholesky factor of `overlaps`, in which only neighbouring actuators meet."""

    def __init__(self, overlaps: Array) -> None:
        root = linalg.cholesky(overlaps, lower=True)
        self._blocks = []
        for top in range(0, len(root), _ROWS_AT_ONCE):
            rows = slice(top, top + _ROWS_AT_ONCE)
            earlier = slice(root[rows].any(axis=0).argmax(), top)
            inverse = linalg.lapack.dtrtri(root[rows, rows], lower=True)[0]
            self._blocks.append((rows, earlier, inverse, root[rows, earlier].copy()))

    def solve(self, vectors: Array) -> Array:
        """The factor's inverse times `vectors` [actuator, vector], in place."""
        for rows, earlier, inverse, band in self._blocks:
            vectors[rows] = inverse @ (vectors[rows] - band @ vectors[earlier])
        return vectors

    def solve_transposed(self, vectors: Array) -> Array:
        """The inverse of the factor's transpose times `vectors` [actuator, vector], in place."""
        for rows, earlier, inverse, band in reversed(self._blocks):
            vectors[rows] = inverse.T @ vectors[rows]
            vectors[earlier] -= band.T @ vectors[rows]
        return vectors


def _map_eigenvectors(matrix: Array, function: Callable[[Array], Array], out: Array) -> None:
    """Fill `out` with a `function` of the leading eigenvectors of a `matrix`, which is overwritten.

    These are the steps of `linalg.eigh`, of which the last is shared between the cores.
    """
    room = 128 * max(len(matrix), _VECTORS_AT_ONCE)
    reduced, *bands, scales, _ = linalg.lapack.dsytrd(matrix, True, room, overwrite_a=True)
    vectors = linalg.eigh_tridiagonal(*bands)[1][:, ::-1][:, : out.shape[1]]
    # reduced[1:, :-1] without a copy: LAPACK does not read the last row of this view.
    reflectors = reduced.ravel("F")[1 : 1 - len(matrix)].reshape(len(matrix), -1, order="F")
    np.fill_diagonal(reflectors, 1)  # LAPACK may write these for a while, and then restore them

    def fill(some: slice) -> None:
        group = vectors[:, some]
        group[1:] = linalg.lapack.dormqr("L", "N", reflectors, scales, group[1:], room)[0]
        out[:, some] = function(group)

    _in_parts(fill, out.shape[1])


def factorise(mask: Array, actuators: int, coupling: float, modes: int) -> Mapping[str, Array]:
    """The arrays that define an actuator mirror's modes.

    They diagonalise the covariance that Kolmogorov's structure function, 6.88 (r / r0)^(5/3),
    gives.

    `drives` [entry, mode] make modes of unit rms, at those `entries` of the mirror's drive.
    """
    profiles = influence_profiles(len(mask), actuators, coupling)
    weight = mask / mask.sum(dtype=float)
    y, x = np.nonzero(lit_actuators(mask, actuators, coupling))
    count = len(y)
    flat = actuators
    ramp = actuators + 1
    every = np.append(y, [flat, flat, ramp]), np.append(x, [flat, ramp, flat])
    overlaps = _overlaps(profiles, weight, *every)
    drives = np.zeros((count + 3, modes), np.float32)
    plane = linalg.inv(linalg.cholesky(overlaps[count:, count:]))  # Gram-Schmidt of 1, x and y
    drives[count:, :2] = plane[:, 1:]

    # In coordinates in which the actuators are orthonormal, drop the shapes with any plane in them.
    root = _BandedRoot(overlaps[:count, :count])
    planes = linalg.orth(root.solve(overlaps[:count, count:]))
    del overlaps
    covariance = _covariance(profiles, weight, y, x)
    random = np.random.default_rng(0)
    stretch = 1 + _TIE_BREAK * random.normal(size=count)
    _in_parts(lambda some: root.solve(covariance[:, some]), count)
    _in_parts(lambda some: root.solve(covariance[some].T), count)
    covariance = covariance.T  # LAPACK's order
    for scale in 1.0, stretch:  # the first pass keeps the planes' great variance out of the stretch
        for _ in range(2):
            covariance = covariance.T * scale
            covariance -= (covariance @ planes) @ planes.T
    positive = random.normal(size=count)  # a direction that settles each mode's sign

    def as_drives(vectors: Array) -> Array:
        return root.solve_transposed(vectors * np.sign(positive @ vectors))

    _map_eigenvectors(covariance, as_drives, drives[:count, 2:])
    entries = every[0] * (actuators + 2) + every[1]
    return {"profiles": profiles.astype(np.float32), "entries": entries, "drives": drives}
