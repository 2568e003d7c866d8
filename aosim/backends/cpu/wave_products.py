"""The inner loop of the semi-analytic model: how speckles answer each wave of the turbulence."""

import math

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.support.arrays import Array


@helper
def _cubic(table: Array, position: float) -> float:
    row = np.uint64(position)
    rest = position - row
    return ((table[row, 0] * rest + table[row, 1]) * rest + table[row, 2]) * rest + table[row, 3]


@kernel
def wave_products(points: Array, along: Array, across: Array, table: Array) -> Array:
    """The products g(k)², g(-k)² and g(k) g(-k), as [3, along, point, across].

    g(k) = a(k - point) - a(point) a(k). `table` [piece, power] holds a(|k|) as cubics, and all
    frequencies are in the width of one piece.
    """
    products = np.empty((3, len(along), len(points), len(across)))
    star = np.empty(len(across))
    for row, u in enumerate(along):
        for column, v in enumerate(across):
            star[column] = _cubic(table, math.sqrt(u * u + v * v))
        for index in range(len(points)):
            u0 = points[index, 0]
            v0 = points[index, 1]
            share = _cubic(table, math.sqrt(u0 * u0 + v0 * v0))
            ahead = products[0, row, index]
            behind = products[1, row, index]
            mixed = products[2, row, index]
            for column, v in enumerate(across):
                piston = share * star[column]
                near = _cubic(table, math.sqrt((u - u0) ** 2 + (v - v0) ** 2)) - piston
                far = _cubic(table, math.sqrt((u + u0) ** 2 + (v + v0) ** 2)) - piston
                ahead[column] = near * near
                behind[column] = far * far
                mixed[column] = near * far
    return products
