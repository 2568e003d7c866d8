"""What a case's coronagraph does to planets, over its band."""

import numpy as np

from aosim.backends.cpu.device import CPU
from aosim.optics.science import planets
from aosim.scenario import band, derived, kinds, pupils
from aosim.scenario.schema import Setup
from aosim.support.arrays import Array


def _planet_map(setup: Setup, axis: Array) -> Array:
    every = [(planet.x, planet.y, planet.contrast) for planet in setup.science.planets]
    kind = kinds.coronagraph(setup)
    if every and not derived.has_plain_image(setup):
        mask = pupils.pupil_mask(setup)
        return planets.propagated_image(every, axis, mask, kind.build(CPU, setup))
    return planets.planet_image(every, axis, setup.telescope.obscuration, kind.blocks_star)


def planet_map(setup: Setup, axis: Array | None = None) -> Array:
    """The planets' share [n, m] of the contrast, at the image's pixels or at `axis` [λ/D]."""
    return band.over_band(setup, derived.separations(setup) if axis is None else axis, _planet_map)


def _throughput(setup: Setup, axis: Array) -> Array:
    kind = kinds.coronagraph(setup)
    if not derived.has_plain_image(setup):
        return kind.build(CPU, setup).throughput(axis)
    radius = np.hypot(axis[:, None], axis)
    return planets.planet_throughput(radius, setup.telescope.obscuration, kind.blocks_star)


def planet_throughput(setup: Setup) -> Array:
    """The share [n, m] of its peak that a planet keeps, at each pixel of the image."""
    return band.over_band(setup, derived.separations(setup), _throughput)
