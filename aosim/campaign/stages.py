"""Builds the stages that a case's keys describe."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aosim.arrays import Array
from aosim.atmosphere.flow import Flow, Wind
from aosim.atmosphere.vibration import Line, Shaken
from aosim.atmosphere.weather import Turning, Weather
from aosim.cache import cached
from aosim.cpu.device import CPU
from aosim.device import Device
from aosim.optics import karhunen_loeve
from aosim.optics.aberrations import Aberrations
from aosim.optics.actuators import ActuatorMirror
from aosim.optics.basis import factorise
from aosim.optics.camera import Camera
from aosim.optics.detector import Detector
from aosim.optics.entrance import Render
from aosim.optics.fourier import FourierGrid
from aosim.optics.imager import AnyCamera, Imager
from aosim.optics.mirror import AnyMirror, FourierMirror
from aosim.optics.pupil import Pupil
from aosim.optics.whole_pupil import AnyPupil, WholePupil
from aosim.scenario import derived, instrument
from aosim.scenario.schema import Setup
from aosim.seeds import Stream, stream_keys


class Realization(NamedTuple):
    """The turbulence and the noise of one `number`, with the seed, sky and star of `setup`."""

    setup: Setup
    number: int


def mirror_inputs(setup: Setup) -> tuple[object, ...]:
    """All that the modes depend on."""
    mirror, pupil = setup.mirror, instrument.pupil_identity(setup)
    if mirror.kind == "fourier":
        return pupil, derived.order(setup)
    return pupil, mirror.actuators, mirror.coupling, mirror.modes


def sensing_inputs(setup: Setup) -> tuple[object, ...]:
    """All that the noiseless open-loop measurements depend on, but for the realization."""
    air = setup.atmosphere
    return (
        mirror_inputs(setup),
        setup.telescope.diameter,
        (tuple(winds(setup)), air.outer_scale, setup.telescope.vibrations),
        setup.loop.rate,
        setup.sensor.spatial_filter,
        setup.sensor.kind != "ideal" and (setup.sensor, setup.loop.delay),
        setup.seed,
    )


def _grid(device: Device, setup: Setup) -> FourierGrid:
    kind = Pupil if instrument.is_folded(setup) else WholePupil
    return FourierGrid(kind(device, instrument.pupil_mask(setup)), derived.order(setup))


def basis_factors(setup: Setup) -> Mapping[str, Array]:
    def build() -> Mapping[str, Array]:
        if setup.mirror.kind == "fourier":
            return factorise(_grid(CPU, setup))
        sizes = setup.mirror.actuators, setup.mirror.coupling, derived.modes(setup)
        return karhunen_loeve.factorise(instrument.pupil_mask(setup), *sizes)

    return cached("basis", mirror_inputs(setup), build, "Making the modes")


def build_mirror(
    device: Device, setup: Setup, factors: Mapping[str, Array] | None = None
) -> AnyMirror:
    grid, factors = _grid(device, setup), factors or basis_factors(setup)
    if setup.mirror.kind == "fourier":
        return FourierMirror(grid, factors)
    return ActuatorMirror(grid, factors, setup.mirror.stroke)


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


def build_atmosphere(setup: Setup, pupil: AnyPupil, stream: Stream, realizations: range) -> Render:
    """With the telescope's vibration. A controller is trained on the sky as it is at the start."""
    device, labels = pupil.device, [(int(stream), number) for number in realizations]
    grid = pupil.mask > 0, setup.telescope.diameter / pupil.pixels, setup.loop.rate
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


def build_sky(realizations: Sequence[Realization], pupil: AnyPupil) -> Render:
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


def noise_keys(stream: Stream, realizations: Sequence[Realization]) -> Array:
    return np.concatenate([stream_keys(x.seed, [(int(stream), i)]) for x, i in realizations])


def of_each_loop(
    figure: Callable[[Setup], float], setups: Sequence[Setup], realizations: Sequence[Realization]
) -> Array:
    """A `figure` of the star for each [case, realization]. A lone case has each realization's."""
    if len(setups) == 1:
        return np.array([[figure(x.setup) for x in realizations]])
    return np.array([[figure(setup)] * len(realizations) for setup in setups])


def build_camera(setup: Setup, pupil: AnyPupil) -> AnyCamera:
    science = setup.science
    planets = derived.planet_map(setup) if science.planets else None
    if isinstance(pupil, Pupil) and instrument.has_plain_image(setup):
        perfect, reach = science.coronagraph == "perfect", derived.reach(setup)
        return Camera(pupil, science.wavelength, reach, science.sampling, perfect, planets)
    coronagraph = instrument.coronagraph(pupil.device, setup)
    return Imager(pupil, science.wavelength, derived.separations(setup), coronagraph, planets)


def build_aberrations(
    setup: Setup, pupil: AnyPupil, realizations: Sequence[Realization]
) -> Aberrations | None:
    """The static part is the instrument's, so all realizations share it."""
    given = setup.aberrations
    if not given.static + given.drifting:
        return None
    static_key = stream_keys(setup.seed, [(int(Stream.STATIC_ABERRATION),)])
    drift = (
        given.drifting,
        given.drift_time * setup.loop.rate,
        noise_keys(Stream.DRIFT, realizations),
    )
    return Aberrations(pupil, given.exponent, given.static, static_key, *drift)


def build_detector(
    setups: Sequence[Setup], group: slice, realizations: Sequence[Realization]
) -> Detector | None:
    """For a `group` of a batch's cases that are imaged together."""
    first, exposure = setups[group][0], setups[group][0].detector.exposure
    if exposure is None:
        return None
    peaks = of_each_loop(lambda x: derived.star_peak(x, strehl=1), setups, realizations)[group]
    keys = noise_keys(Stream.SCIENCE_NOISE, realizations)
    return Detector(peaks * exposure / first.science.sampling**2, first.detector.read_noise, keys)
