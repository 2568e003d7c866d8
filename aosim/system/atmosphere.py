"""Builds the turbulence and the vibration that a case's keys describe."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from aosim.atmosphere.flow import Flow
from aosim.atmosphere.screen import unresolved_variance
from aosim.atmosphere.vibration import Line, Shaken
from aosim.atmosphere.weather import Turning, Weather
from aosim.optics.entrance import Entrance, Render, Wavefront
from aosim.optics.fourier import FourierGrid
from aosim.optics.pupil import Pupil
from aosim.scenario import derived, sky
from aosim.scenario.schema import Setup
from aosim.scenario.sky import View
from aosim.support.arrays import Array
from aosim.support.seeds import Stream, stream_keys
from aosim.system.realizations import Realization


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


def wavefronts(setups: Sequence[Setup], with_camera: bool) -> tuple[list[View], list[Wavefront]]:
    """The views that some cases need of their sky, and the wavefronts that those make up."""
    sensed, imaged = sky.sensor_views(setups[0]), sky.camera_views(setups[0])
    if not with_camera or imaged == [sensed[:1]]:
        imaged = []
    views = list(dict.fromkeys(view for pair in (sensed, *imaged) for view in pair))

    def wavefront(pair: Sequence[View], is_filtered: bool) -> Wavefront:
        path, *amplitude = map(views.index, pair)
        return Wavefront(path, amplitude[0] if amplitude else None, is_filtered)

    is_filtered = any(setup.science.spatial_filter for setup in setups)
    first = wavefront(sensed, setups[0].sensor.spatial_filter)
    return views, [first, *(wavefront(pair, is_filtered) for pair in imaged)]


def build_atmosphere(
    setup: Setup, pupil: Pupil, stream: Stream, realizations: range, views: Sequence[View] = ()
) -> Render:
    """The turbulence and vibration of one of the seed's streams, in some realizations.

    It draws those `views`, or else the sensor's path. A controller is trained on the sky as it is
    at the start.
    """
    device, labels = pupil.device, [(int(stream), number) for number in realizations]
    grid = pupil.mask > 0, setup.telescope.diameter / pupil.pixels, setup.loop.rate
    weather = None if stream == Stream.TRAINING else _weather(setup)
    beams = [sky.beam(setup, view) for view in views or sky.sensor_views(setup)[:1]]
    layers, outer_scale = sky.winds(setup), setup.atmosphere.outer_scale
    flow = Flow(device, layers, outer_scale, *grid, setup.seed, labels, weather, beams)
    if not (shaking := lines(setup)):
        return flow.render
    keys = [
        stream_keys(setup.seed, [(int(Stream.VIBRATION), *label, line) for label in labels])
        for line in range(len(shaking))
    ]
    are_paths = [not beam.is_amplitude for beam in beams]
    return Shaken(device, flow.render, shaking, np.array(keys), *grid, are_paths).render


class TrainingSky(Protocol):
    """The maker of the turbulence that designs and calibrations see, and no run does."""

    def __call__(self, grid: FourierGrid, block_frames: int, with_camera: bool = False) -> Entrance:
        """The source for a mirror's `grid`, with the sensor's views and perhaps the camera's."""


def build_sky(realizations: Sequence[Realization], pupil: Pupil, views: Sequence[View]) -> Render:
    """Those `views` of the turbulence and vibration that a run sees.

    Realizations of one sky are drawn together, and episodes of different ones in turn.
    """
    first, count = realizations[0], len(realizations)
    if all(x == (first.setup, first.number + i) for i, x in enumerate(realizations)):
        numbers = range(first.number, first.number + count)
        return build_atmosphere(first.setup, pupil, Stream.TURBULENCE, numbers, views)
    skies = [build_sky([realization], pupil, views) for realization in realizations]

    def render(start: int, *outs: Array) -> None:
        ones = pupil.device.zeros(len(outs), len(outs[0]), 1, *outs[0].shape[2:])
        for index, one_sky in enumerate(skies):
            one_sky(start, *ones)
            for out, one in zip(outs, ones, strict=True):
                out[:, index : index + 1] = one

    return render


def unresolved(setup: Setup, frames: range) -> Array:
    """The variance [m²] in each frame of the turbulence that is too fine for the grid."""
    pitch = setup.telescope.diameter / setup.telescope.pixels
    variance = unresolved_variance(pitch, setup.atmosphere.outer_scale) * (setup.revision > 1)
    return (
        variance * derived.r0(setup) ** (-5 / 3) * _weather(setup).amplitude(np.array(frames)) ** 2
    )
