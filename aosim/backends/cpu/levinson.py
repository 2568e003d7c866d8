"""Levinson's recursion for many complex filters. SciPy's solves one system in each call."""

import numpy as np

from aosim.backends.cpu.compile import kernel
from aosim.support.arrays import Array


@kernel
def solve_toeplitz(columns: Array, wanted: Array) -> Array:
    """The x [system, tap] of T x = `wanted`, for Hermitian Toeplitz T of first `columns`."""
    solutions = np.zeros(wanted.shape, np.complex128)
    ahead, earlier = np.empty((2, wanted.shape[1]), np.complex128)
    for system in range(len(wanted)):
        column = columns[system]
        solution = solutions[system]
        error = column[0].real
        ahead[0] = 1
        solution[0] = wanted[system, 0] / error
        for order in range(1, len(column)):
            missed = short = 0j
            for tap in range(order):
                missed += column[order - tap] * ahead[tap]
                short += column[order - tap] * solution[tap]
                earlier[tap] = ahead[tap].conjugate()
            reflection = -missed / error
            error *= 1 - (reflection.real**2 + reflection.imag**2)
            if not error > 0:  # rounding has used up the system's rank
                break
            ahead[order] = 0
            for tap in range(1, order + 1):
                ahead[tap] += reflection * earlier[order - tap]
            step = (wanted[system, order] - short) / error
            for tap in range(order + 1):
                solution[tap] += step * ahead[order - tap].conjugate()
    return solutions
