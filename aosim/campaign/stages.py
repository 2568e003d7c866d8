"""Builds the stages that a case's keys describe."""

from collections.abc import Sequence
from enum import IntEnum

from aosim.atmosphere.flow import FrozenFlow, Wind
from aosim.campaign.cache import cached
from aosim.control.design import Design
from aosim.control.filters import ModalFilters
from aosim.cpu.device import CPU
from aosim.device import Device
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
from aosim.seeds import stream_keys


class Stream(IntEnum):
    """The independent uses of a seed. Renumbering one would change every result."""

    TURBULENCE = 0
    TRAINING = 1
    PHOTON_NOISE = 2
    RECIPE = 3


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


def build_mirror(device: Device, setup: Setup) -> FourierMirror:
    pixels, obscuration, order = inputs = mirror_inputs(setup)

    def grid_on(where: Device) -> FourierGrid:
        return FourierGrid(Pupil(where, circular_mask(pixels, obscuration)), order)

    return FourierMirror(grid_on(device), cached("basis", inputs, lambda: factorise(grid_on(CPU))))


def winds(setup: Setup) -> list[Wind]:
    """The layers that have any turbulence, on the line of sight."""
    layers = [layer for layer in setup.atmosphere.layers if layer.weight > 0]
    total, r0 = sum(layer.weight for layer in layers), derived.r0(setup)
    return [Wind(r0 * (x.weight / total) ** (-3 / 5), x.speed, x.direction) for x in layers]


def build_atmosphere(setup: Setup, pupil: Pupil, stream: Stream, realizations: range) -> FrozenFlow:
    return FrozenFlow(
        pupil.device,
        winds(setup),
        setup.atmosphere.outer_scale,
        pupil.mask,
        setup.telescope.diameter / pupil.pixels,
        setup.loop.rate,
        setup.seed,
        [(int(stream), number) for number in realizations],
    )


def build_sensor(
    setups: Sequence[Setup], mirror: FourierMirror, realizations: range
) -> IdealSensor:
    first = setups[0]
    keys = stream_keys(first.seed, [(int(Stream.PHOTON_NOISE), number) for number in realizations])
    noise = [derived.noise_rms(setup) for setup in setups]
    return IdealSensor(mirror, first.sensor.spatial_filter, noise, keys)


def build_feedback(
    setups: Sequence[Setup], designs: Sequence[Design], mirror: FourierMirror, realizations: range
) -> Feedback:
    """The serial part for cases that share their `sensing_inputs` and delay."""
    device, delay, runs = mirror.grid.device, setups[0].loop.delay, len(realizations)
    sensor = build_sensor(setups, mirror, realizations)
    controller = ModalFilters(device, designs, runs, delay)
    return Feedback(device, sensor, controller, mirror, (len(setups), runs), delay)


def build_camera(setup: Setup, pupil: Pupil) -> Camera:
    science = setup.science
    perfect = science.coronagraph == "perfect"
    planets = derived.planet_map(setup) if science.planets else None
    reach = derived.reach(setup)
    return Camera(pupil, science.wavelength, reach, science.sampling, perfect, planets)
