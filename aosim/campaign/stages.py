"""Builds the stages that a case's keys describe."""

from collections.abc import Sequence
from enum import IntEnum

from aosim.atmosphere.flow import FrozenFlow, Wind
from aosim.campaign.cache import cached
from aosim.control.design import Design
from aosim.control.filters import ModalFilters
from aosim.cpu.random import stream_key
from aosim.loop.feedback import Feedback
from aosim.optics.aperture import circular_mask
from aosim.optics.basis import factorise
from aosim.optics.camera import Camera
from aosim.optics.fourier import FourierGrid
from aosim.optics.mirror import FourierMirror
from aosim.optics.pupil import Pupil
from aosim.optics.sensor import IdealSensor
from aosim.scenario import derived
from aosim.scenario.schema import Setup


class Stream(IntEnum):
    """The independent uses of a seed. Renumbering one would change every result."""

    TURBULENCE = 0
    TRAINING = 1
    PHOTON_NOISE = 2


def mirror_inputs(setup: Setup) -> tuple[int, float, int]:
    """All that the modes depend on."""
    return setup.telescope.pixels, setup.telescope.obscuration, derived.order(setup)


def sensing_inputs(setup: Setup) -> tuple[object, ...]:
    """All that the noiseless open-loop measurements depend on, but for the realization."""
    air = setup.atmosphere
    return (
        mirror_inputs(setup),
        setup.telescope.diameter,
        (air.layers, derived.r0(setup), air.outer_scale),
        setup.loop.rate,
        setup.sensor.spatial_filter,
        setup.seed,
    )


def build_mirror(setup: Setup) -> FourierMirror:
    pixels, obscuration, order = inputs = mirror_inputs(setup)
    grid = FourierGrid(Pupil(circular_mask(pixels, obscuration)), order)
    return FourierMirror(grid, cached("basis", inputs, lambda: factorise(grid)))


def build_atmosphere(setup: Setup, pupil: Pupil, stream: Stream, realization: int) -> FrozenFlow:
    layers = [layer for layer in setup.atmosphere.layers if layer.weight > 0]
    total, r0 = sum(layer.weight for layer in layers), derived.r0(setup)
    return FrozenFlow(
        [Wind(r0 * (x.weight / total) ** (-3 / 5), x.speed, x.direction) for x in layers],
        setup.atmosphere.outer_scale,
        pupil.mask,
        setup.telescope.diameter / pupil.pixels,
        setup.loop.rate,
        setup.seed,
        (int(stream), realization),
    )


def build_feedback(
    setups: Sequence[Setup], designs: Sequence[Design], mirror: FourierMirror, realization: int
) -> Feedback:
    """The serial part for cases that share their `sensing_inputs` and delay."""
    first = setups[0]
    sensor = IdealSensor(
        mirror,
        first.sensor.spatial_filter,
        [derived.noise_rms(setup) for setup in setups],
        stream_key(first.seed, int(Stream.PHOTON_NOISE), realization),
    )
    delay = first.loop.delay
    return Feedback(sensor, ModalFilters(designs, delay), mirror, len(setups), delay)


def build_camera(setup: Setup, pupil: Pupil) -> Camera:
    science = setup.science
    perfect = science.coronagraph == "perfect"
    return Camera(pupil, science.wavelength, derived.reach(setup), science.sampling, perfect)
