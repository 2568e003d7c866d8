"""What a case's coronagraph does to planets."""

import numpy as np

from aosim.arrays import Array
from aosim.cpu.device import CPU
from aosim.optics.science import planets
from aosim.scenario import derived, kinds, pupils
from aosim.scenario.schema import Setup


def planet_map(setup: Setup, axis: Array | None = None) -> Array:
    """The planets' share [n, m] of the contrast, at the image's pixels or at `axis` [λ/D]."""
    every = [(planet.x, planet.y, planet.contrast) for planet in setup.science.planets]
    axis, kind = derived.separations(setup) if axis is None else axis, kinds.coronagraph(setup)
    if every and not derived.has_plain_image(setup):
        mask = pupils.pupil_mask(setup)
        return planets.propagated_image(every, axis, mask, kind.build(CPU, setup))
    return planets.planet_image(every, axis, setup.telescope.obscuration, kind.blocks_star)


def planet_throughput(setup: Setup) -> Array:
    """The share [n, m] of its peak that a planet keeps, at each pixel of the image."""
    axis, kind = derived.separations(setup), kinds.coronagraph(setup)
    if not derived.has_plain_image(setup):
        return kind.build(CPU, setup).throughput(axis)
    radius = np.hypot(axis[:, None], axis)
    return planets.planet_throughput(radius, setup.telescope.obscuration, kind.blocks_star)
