"""One sky on several grids, so that they can be compared without sampling error."""

import numpy as np


def frozen_paths(setup, frames, finest):
    """Paths [frame, y, x] in m: the waves of one periodic screen that the case's grid can hold.

    The screen is von Kármán's, twice the pupil across, and has all the waves of `finest` pixels.
    """
    size = 2 * setup.telescope.diameter
    pixels = setup.telescope.pixels
    air = setup.atmosphere
    cycles = np.arange(1 - finest, finest)
    squared = (cycles[:, None] ** 2 + cycles**2) / size**2
    power = 0.0229 * air.r0 ** (-5 / 3) * (squared + air.outer_scale**-2) ** (-11 / 6)
    real, imaginary = np.random.default_rng(0).normal(size=(2, *power.shape))
    waves = (real + 1j * imaginary) * np.sqrt(power) / size * 500e-9 / (2 * np.pi)
    held = abs(cycles) < pixels
    waves = waves[np.ix_(held, held)].astype(np.complex64)
    cycles = cycles[held]
    positions = (np.arange(pixels) - (pixels - 1) / 2) / pixels * setup.telescope.diameter
    layer = air.layers[0]
    step = layer.speed / setup.loop.rate * np.exp(1j * np.radians(layer.direction))

    def along(shift):
        return np.exp(2j * np.pi * np.outer(positions - shift, cycles) / size).astype(np.complex64)

    return np.array(
        [(along(t * step.imag) @ waves @ along(t * step.real).T).real for t in range(frames)]
    )
