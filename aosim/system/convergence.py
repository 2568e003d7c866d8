"""The warnings of results that would change on a finer grid."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from aosim.backends.cpu.device import CPU
from aosim.optics.science.planets import propagated_image
from aosim.scenario.instrument import Instrument
from aosim.scenario.kinds.coronagraphs import FocalMaskSpec
from aosim.scenario.pupils import PupilSpec
from aosim.scenario.science_arm import ScienceArm
from aosim.support.arrays import Array
from aosim.support.cache import cached
from aosim.support.units import wavenumber

_TOLERANCE = 0.04  # of the 5 % that is promised; the rest is for what the finer grid still lacks
_STEADY_CYCLES = 0.25  # per pixel: beyond it, a moving spline's power pulses by over 3 %
_UNSEEN_VARIANCE = 0.05  # rad² at a real sensor, of the turbulence that is finer than the grid
_FINEST = 1024  # pixels


def warnings(
    instrument: Instrument, contrast: Array | None = None, duration: float = math.inf
) -> Iterator[str]:
    """Each warning about an instrument's grid.

    A finished run has a map of `contrast` [n, m], and a `duration` [s].
    """
    yield from _flicker_warnings(instrument)
    for up_to_stage in instrument.at_its_worst(duration).by_stage():
        yield from _sensor_warnings(up_to_stage)
    if contrast is not None:
        yield from _diffraction_warnings(instrument, contrast)


def _flicker_warnings(instrument: Instrument) -> Iterator[str]:
    science = instrument.science
    steady = _STEADY_CYCLES * instrument.pupil.pixels
    bluest = science.colours()[0].ratio  # whose speckles come from the finest waves
    reach = science.radius * bluest
    if science.spatial_filter:
        reach = min(reach, instrument.stage.mirror.order)
    if reach > steady and any(layer.speed for layer in instrument.sky.layers):
        yield (
            f"Speckles beyond {steady / bluest:.4g} lambda/D flicker as the turbulence crosses "
            "the grid's pixels, so their brightness and lifetimes depend on the grid. Raise "
            "telescope.pixels "
            f"to {math.ceil(reach / _STEADY_CYCLES)}, or lower science.radius."
        )


def _sensor_warnings(instrument: Instrument) -> Iterator[str]:
    sensor = instrument.stage.sensor
    unseen = instrument.unresolved_variance()[0] * wavenumber(sensor.wavelength) ** 2
    if instrument.stage.has_real_sensor and unseen > _UNSEEN_VARIANCE:
        enough = math.ceil(instrument.pupil.pixels * (unseen / _UNSEEN_VARIANCE) ** (3 / 5))
        yield (
            f"The sensor misses {unseen:.2g} rad² of turbulence that is finer than the grid, so "
            "the contrast and the Strehl ratio depend on the grid. Raise telescope.pixels to "
            f"{enough}."
        )
    yield from sensor.grid_warnings(instrument.pupil)


def _flat_wavefront(science: ScienceArm, pupil: PupilSpec) -> dict[str, Array]:
    """Maps of the star's light that leaks with no aberration, and of a planet's throughput."""

    def star(arm: ScienceArm, axis: Array) -> Array:
        coronagraph = arm.build_coronagraph(CPU, pupil)
        return propagated_image([(0, 0, 1)], axis, pupil.mask(), coronagraph)

    def propagate() -> dict[str, Array]:
        leak = science.over_band(science.separations(), star)
        return {"leak": leak, "throughput": science.planet_throughput(pupil)}

    return cached("flat-wavefront", (science, pupil), propagate)


def _diffraction_warnings(instrument: Instrument, contrast: Array) -> Iterator[str]:
    """The warnings about the edges of the pupil and the stop, which are cheap to draw finely."""
    pupil = instrument.pupil
    coronagraph = instrument.science.coronagraph
    finer = min(4 * pupil.pixels, max(512, 2 * pupil.pixels), _FINEST)
    leaks = isinstance(coronagraph, FocalMaskSpec) or not coronagraph.blocks_star
    if not leaks or finer <= pupil.pixels:
        return

    hole = instrument.dark_hole()
    coarse = _flat_wavefront(instrument.science, pupil)
    fine = _flat_wavefront(instrument.science, dataclasses.replace(pupil, pixels=finer))
    kept = np.median(fine["throughput"][hole]) / max(np.median(coarse["throughput"][hole]), 1e-30)
    speckles = (contrast - coarse["leak"]).clip(0)
    fine_contrast = kept * speckles + fine["leak"]
    ratios = {
        "contrast": np.median(fine_contrast[hole]) / np.median(contrast[hole]),
        "planet's throughput": kept,
    }
    for name, ratio in ratios.items():
        if abs(ratio - 1) > _TOLERANCE:
            yield (
                f"The median {name} depends on the grid: with {finer} pixels, the edges of the "
                f"pupil and any stop would change it by {ratio - 1:+.0%}. Raise telescope.pixels."
            )
