"""Builds the turbulence and the vibration that a case's keys describe."""

import math
from collections.abc import Sequence

import numpy as np

from aosim.arrays import Array
from aosim.atmosphere.flow import Flow, Wind
from aosim.atmosphere.screen import unresolved_variance
from aosim.atmosphere.vibration import Line, Shaken
from aosim.atmosphere.weather import Turning, Weather
from aosim.loop.timing import StageTimes
from aosim.optics.entrance import Entrance, Render
from aosim.optics.fourier import FourierGrid
from aosim.optics.pupil import Pupil
from aosim.scenario import derived
from aosim.scenario.schema import Setup
from aosim.seeds import Stream, stream_keys
from aosim.system.realizations import Realization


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
    """The telescope's lines of vibration."""
    return [
        Line(x.frequency, math.radians(x.rms), x.direction, x.width)
        for x in setup.telescope.vibrations
    ]


def _weather(setup: Setup) -> Weather:
    """What a change leaves out stays as it was."""
    turnings = [Turning(0, 1, 1, 0)]
    for change in setup.atmosphere.changes:
        last = turnings[-1]
        r0 = last.r0 if change.r0 is None else change.r0 / setup.atmosphere.r0
        speed = last.speed if change.speed_factor is None else change.speed_factor
        turn = last.turn if change.turn is None else math.radians(change.turn)
        turnings.append(Turning(change.time * setup.loop.rate, r0, speed, turn))
    return Weather(turnings[1:])


def build_atmosphere(setup: Setup, pupil: Pupil, stream: Stream, realizations: range) -> Render:
    """The turbulence and vibration of one of the seed's streams, in some realizations.

    A controller is trained on the sky as it is at the start.
    """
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


def build_sky(realizations: Sequence[Realization], pupil: Pupil) -> Render:
    """The turbulence and vibration that a run sees.

    Realizations of one sky are drawn together, and episodes of different ones in turn.
    """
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


def training_entrance(setup: Setup, grid: FourierGrid, block_frames: int) -> Entrance:
    """The source of the turbulence that designs and calibrations see, and no run does."""
    render = build_atmosphere(setup, grid.pupil, Stream.TRAINING, range(1))
    return Entrance(render, grid, 1, block_frames, StageTimes())


def unresolved(setup: Setup, frames: range) -> Array:
    """The variance [m²] in each frame of the turbulence that is too fine for the grid."""
    pitch = setup.telescope.diameter / setup.telescope.pixels
    variance = unresolved_variance(pitch, setup.atmosphere.outer_scale) * (setup.revision > 1)
    return (
        variance * derived.r0(setup) ** (-5 / 3) * _weather(setup).amplitude(np.array(frames)) ** 2
    )
