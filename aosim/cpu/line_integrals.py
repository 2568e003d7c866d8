"""The inner loop of the semi-analytic model: integrals across the wind."""

import math

import numpy as np

from aosim.arrays import Array
from aosim.cpu.compile import helper, kernel


@helper
def _cubic(table: Array, position: float) -> float:
    row = np.uint64(position)
    rest = position - row
    return ((table[row, 0] * rest + table[row, 1]) * rest + table[row, 2]) * rest + table[row, 3]


@kernel
def line_integrals(
    points: Array, along: Array, across: Array, weights: Array, table: Array
) -> Array:
    """Sums over `across` of `weights` [along, across] times g(k)², g(-k)² and g(k) g(-k).

    g(k) = a(k - point) - a(point) a(k). `table` [piece, power] holds a(|k|) as cubics, and all
    frequencies are in the width of one piece. The result is [3, along, point].
    """
    sums = np.empty((3, len(along), len(points)))
    star = np.empty(len(across))
    for row, u in enumerate(along):
        for column, v in enumerate(across):
            star[column] = _cubic(table, math.sqrt(u * u + v * v))
        for index in range(len(points)):
            u0, v0 = points[index, 0], points[index, 1]
            share = _cubic(table, math.sqrt(u0 * u0 + v0 * v0))
            ahead = behind = mixed = 0.0
            for column, v in enumerate(across):
                piston, weight = share * star[column], weights[row, column]
                near = _cubic(table, math.sqrt((u - u0) ** 2 + (v - v0) ** 2)) - piston
                far = _cubic(table, math.sqrt((u + u0) ** 2 + (v + v0) ** 2)) - piston
                ahead += weight * near * near
                behind += weight * far * far
                mixed += weight * near * far
            sums[0, row, index], sums[1, row, index], sums[2, row, index] = ahead, behind, mixed
    return sums
