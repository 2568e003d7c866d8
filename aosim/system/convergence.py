"""Warnings of results that would change on a finer grid."""

import math
from collections.abc import Iterator

import numpy as np

from aosim.backends.cpu.device import CPU
from aosim.optics.science.planets import propagated_image
from aosim.readers import mask_files
from aosim.results.planets import planet_throughput
from aosim.scenario import band, derived, kinds, pupils
from aosim.scenario.schema import OwnScience, Setup
from aosim.support.arrays import Array
from aosim.support.cache import cached
from aosim.system.atmosphere import unresolved

_TOLERANCE = 0.04  # of the 5 % that is promised; the rest is for what the finer grid still lacks
_STEADY_CYCLES = 0.25  # per pixel: beyond it, a moving spline's power pulses by over 3 %
_UNSEEN_VARIANCE = 0.05  # rad² at a real sensor, of the turbulence that is finer than the grid
_FINEST = 1024


def _flat_wavefront(setup: Setup) -> dict[str, Array]:
    """Maps of the star's light that leaks with no aberration, and of a planet's throughput."""
    mask, kind = pupils.pupil_mask(setup), kinds.coronagraph(setup)

    def propagate() -> dict[str, Array]:
        def star(alone: Setup, axis: Array) -> Array:
            return propagated_image([(0, 0, 1)], axis, mask, kind.build(CPU, alone))

        leak = band.over_band(setup, derived.separations(setup), star)
        return {"leak": leak, "throughput": planet_throughput(setup)}

    masks = pupils.digest(mask, *[pupils.stop_mask(setup)] if kind.has_stop else [])
    apodizer = setup.science.apodizer and mask_files.file_stamp(setup.science.apodizer)
    return cached("flat-wavefront", (masks, apodizer, setup.science), propagate)


def _diffraction_doubts(setup: Setup, contrast: Array) -> Iterator[str]:
    """The edges of the pupil and the stop are the one part that is cheap to try more finely."""
    pixels, kind = setup.telescope.pixels, kinds.coronagraph(setup)
    finer = min(4 * pixels, max(512, 2 * pixels), _FINEST)
    leaks = kind.has_stop or not kind.blocks_star
    if not leaks or finer <= pixels or isinstance(setup.science, OwnScience):
        return
    telescope, hole = setup.telescope.model_copy(update={"pixels": finer}), derived.dark_hole(setup)
    own, fine = map(_flat_wavefront, (setup, setup.model_copy(update={"telescope": telescope})))
    kept = np.median(fine["throughput"][hole]) / max(np.median(own["throughput"][hole]), 1e-30)
    speckles = (contrast - own["leak"]).clip(0)
    ratios = {
        "contrast": np.median((kept * speckles + fine["leak"])[hole]) / np.median(contrast[hole]),
        "planet's throughput": kept,
    }
    for name, ratio in ratios.items():
        if abs(ratio - 1) > _TOLERANCE:
            yield (
                f"The median {name} depends on the grid: with {finer} pixels, the edges of the "
                f"pupil and any stop would change it by {ratio - 1:+.0%}. Raise telescope.pixels."
            )


def doubts(setup: Setup, contrast: Array | None = None) -> Iterator[str]:
    """Each such warning about a case, whose map of `contrast` a finished run has."""
    science, pixels = setup.science, setup.telescope.pixels
    reach = min(science.radius, derived.order(setup)) if science.spatial_filter else science.radius
    if reach > _STEADY_CYCLES * pixels and any(x.speed for x in setup.atmosphere.layers):
        yield (
            f"Speckles beyond {_STEADY_CYCLES * pixels:g} lambda/D flicker as the turbulence "
            "crosses the grid's pixels, so their brightness and lifetimes depend on the grid. "
            f"Raise telescope.pixels to {math.ceil(reach / _STEADY_CYCLES)}, or lower "
            "science.radius."
        )
    unseen = unresolved(setup, range(1))[0] * (2 * math.pi / setup.sensor.wavelength) ** 2
    if kinds.sensor(setup).forms_image and unseen > _UNSEEN_VARIANCE:
        yield (
            f"The sensor misses {unseen:.2g} rad² of turbulence that is finer than the grid, so "
            "the contrast and the Strehl ratio depend on the grid. Raise telescope.pixels to "
            f"{math.ceil(pixels * (unseen / _UNSEEN_VARIANCE) ** (3 / 5))}."
        )
    yield from kinds.sensor(setup).grid_doubts(setup)
    if setup.upstream is not None:
        yield from (x for x in doubts(setup.upstream) if "flicker" not in x)
    if contrast is not None:
        yield from _diffraction_doubts(setup, contrast)
