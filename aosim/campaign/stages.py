"""Builds the stages that a case's keys describe."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aosim.arrays import Array
from aosim.atmosphere.flow import Flow, Wind
from aosim.atmosphere.vibration import Line, Shaken
from aosim.atmosphere.weather import Turning, Weather
from aosim.campaign.cache import cached
from aosim.cpu.device import CPU
from aosim.device import Device
from aosim.loop.feedback import Feedback
from aosim.optics.aperture import circular_mask
from aosim.optics.basis import factorise
from aosim.optics.camera import Camera
from aosim.optics.dither import Dither
from aosim.optics.entrance import Render
from aosim.optics.fourier import FourierGrid
from aosim.optics.mirror import FourierMirror
from aosim.optics.pupil import Pupil
from aosim.optics.sensor import IdealSensor
from aosim.scenario import derived
from aosim.scenario.schema import Setup
from aosim.seeds import Stream, stream_keys


class Realization(NamedTuple):
    """The turbulence and the noise of one `number`, with the seed, sky and star of `setup`."""

    setup: Setup
    number: int


def mirror_inputs(setup: Setup) -> tuple[int, float, int]:
    """All that the modes depend on."""
    return setup.telescope.pixels, setup.telescope.obscuration, derived.order(setup)


def sensing_inputs(setup: Setup) -> tuple[object, ...]:
    """All that the noiseless open-loop measurements depend on, but for the realization."""
    air = setup.atmosphere
    return (
        mirror_inputs(setup),
        setup.telescope.diameter,
        (tuple(winds(setup)), air.outer_scale, setup.telescope.vibrations),
        setup.loop.rate,
        setup.sensor.spatial_filter,
        setup.seed,
    )


def pupil_mask(setup: Setup) -> Array:
    return circular_mask(setup.telescope.pixels, setup.telescope.obscuration)


def _grid(device: Device, setup: Setup) -> FourierGrid:
    return FourierGrid(Pupil(device, pupil_mask(setup)), derived.order(setup))


def basis_factors(setup: Setup) -> Mapping[str, Array]:
    return cached("basis", mirror_inputs(setup), lambda: factorise(_grid(CPU, setup)))


def build_mirror(
    device: Device, setup: Setup, factors: Mapping[str, Array] | None = None
) -> FourierMirror:
    return FourierMirror(_grid(device, setup), factors or basis_factors(setup))


def winds(setup: Setup) -> list[Wind]:
    """The layers that have any turbulence, on the line of sight."""
    layers = [layer for layer in setup.atmosphere.layers if layer.weight > 0]
    total, r0 = sum(layer.weight for layer in layers), derived.r0(setup)
    usual = setup.atmosphere.decorrelation_time
    times = [x.decorrelation_time if x.decorrelation_time < math.inf else usual for x in layers]
    return [
        Wind(r0 * (x.weight / total) ** (-3 / 5), x.speed, x.direction, time)
        for x, time in zip(layers, times, strict=True)
    ]


def lines(setup: Setup) -> list[Line]:
    return [
        Line(x.frequency, math.radians(x.rms), x.direction, x.width)
        for x in setup.telescope.vibrations
    ]


def _weather(setup: Setup) -> Weather:
    """What a change leaves out stays as it was."""
    turnings = [Turning(0, 1, 1, 0)]
    for change in setup.atmosphere.changes:
        last = turnings[-1]
        turnings.append(
            Turning(
                change.time * setup.loop.rate,
                last.r0 if change.r0 is None else change.r0 / setup.atmosphere.r0,
                last.speed if change.speed_factor is None else change.speed_factor,
                last.turn if change.turn is None else math.radians(change.turn),
            )
        )
    return Weather(turnings[1:])


def build_atmosphere(setup: Setup, pupil: Pupil, stream: Stream, realizations: range) -> Render:
    """With the telescope's vibration. A controller is trained on the sky as it is at the start."""
    device, labels = pupil.device, [(int(stream), number) for number in realizations]
    grid = pupil.mask, setup.telescope.diameter / pupil.pixels, setup.loop.rate
    weather = None if stream == Stream.TRAINING else _weather(setup)
    flow = Flow(
        device, winds(setup), setup.atmosphere.outer_scale, *grid, setup.seed, labels, weather
    )
    if not (shaking := lines(setup)):
        return flow.render
    keys = [
        stream_keys(setup.seed, [(int(Stream.VIBRATION), *label, line) for label in labels])
        for line in range(len(shaking))
    ]
    return Shaken(device, flow.render, shaking, np.array(keys), *grid).render


def build_sky(realizations: Sequence[Realization], pupil: Pupil) -> Render:
    """Realizations of one sky are drawn together, and episodes of different ones in turn."""
    first, count = realizations[0], len(realizations)
    if all(x == (first.setup, first.number + i) for i, x in enumerate(realizations)):
        numbers = range(first.number, first.number + count)
        return build_atmosphere(first.setup, pupil, Stream.TURBULENCE, numbers)
    skies = [build_sky([realization], pupil) for realization in realizations]

    def render(start: int, out: Array) -> None:
        one = pupil.device.zeros(len(out), 1, *out.shape[2:])
        for index, sky in enumerate(skies):
            sky(start, one)
            out[:, index : index + 1] = one

    return render


def _keys(stream: Stream, realizations: Sequence[Realization]) -> Array:
    return np.concatenate([stream_keys(x.seed, [(int(stream), i)]) for x, i in realizations])


def noise_levels(setups: Sequence[Setup], realizations: Sequence[Realization]) -> Array:
    """The photon noise [m] of each [case, realization]. A lone case has each realization's star."""
    if len(setups) == 1:
        return np.array([[derived.noise_rms(x.setup) for x in realizations]])
    return np.array([[derived.noise_rms(setup)] * len(realizations) for setup in setups])


def build_sensor(
    setups: Sequence[Setup], mirror: FourierMirror, realizations: Sequence[Realization]
) -> IdealSensor:
    noise, keys = noise_levels(setups, realizations), _keys(Stream.PHOTON_NOISE, realizations)
    return IdealSensor(mirror, setups[0].sensor.spatial_filter, noise, keys, setups[0].sensor.gain)


def build_feedback(
    setups: Sequence[Setup], mirror: FourierMirror, realizations: Sequence[Realization]
) -> Feedback:
    """The serial part for cases that share their sky, sensor and delay."""
    device, dither = mirror.grid.device, None
    if any(levels := [setup.mirror.dither for setup in setups]):
        dither = Dither(device, mirror.modes, levels, _keys(Stream.DITHER, realizations))
    sensor, loops = build_sensor(setups, mirror, realizations), (len(setups), len(realizations))
    return Feedback(device, sensor, mirror, loops, setups[0].loop.delay, dither)


def build_camera(setup: Setup, pupil: Pupil) -> Camera:
    science = setup.science
    perfect = science.coronagraph == "perfect"
    planets = derived.planet_map(setup) if science.planets else None
    reach = derived.reach(setup)
    return Camera(pupil, science.wavelength, reach, science.sampling, perfect, planets)
