"""Builds an instrument's turbulence and vibration."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from aosim.atmosphere.flow import Flow, merged
from aosim.atmosphere.sky import Sightline
from aosim.atmosphere.varied_flow import FrozenSky, VariedFlow
from aosim.atmosphere.vibration import Shaken
from aosim.optics.entrance import Entrance, Render, Wavefront
from aosim.optics.fourier import FourierGrid
from aosim.optics.pupil import Pupil
from aosim.scenario.instrument import Instrument
from aosim.support.arrays import Array
from aosim.support.seeds import Stream, stream_keys
from aosim.system.loops import Loops


class TrainingSky(Protocol):
    """The maker of the turbulence that designs and calibrations see, and no run does."""

    def __call__(self, grid: FourierGrid, block_frames: int, with_camera: bool = False) -> Entrance:
        """The source for a mirror's `grid`, of the sensor's light and perhaps the camera's."""


def wavefronts(
    instruments: Sequence[Instrument], with_camera: bool
) -> tuple[list[Sightline], list[Wavefront]]:
    """The sightlines that some cases need of their sky, and the wavefronts that those make up.

    The first wavefront is the sensor's. The camera has its own only if they differ from that.
    """
    first = instruments[0]
    sensed = first.sensor_sightlines()
    imaged = first.camera_sightlines()
    if not with_camera or imaged == [sensed[:1]]:
        imaged = []
    sightlines = list(dict.fromkeys(x for pair in (sensed, *imaged) for x in pair))

    def wavefront(pair: Sequence[Sightline], is_filtered: bool) -> Wavefront:
        path, *amplitude = map(sightlines.index, pair)
        return Wavefront(path, amplitude[0] if amplitude else None, is_filtered)

    filters_image = any(instrument.science.spatial_filter for instrument in instruments)
    at_sensor = wavefront(sensed, first.stage.sensor.spatial_filter)
    at_camera = [wavefront(pair, filters_image) for pair in imaged]
    return sightlines, [at_sensor, *at_camera]


def build_atmosphere(
    instrument: Instrument,
    pupil: Pupil,
    stream: Stream,
    realizations: range,
    sightlines: Sequence[Sightline] = (),
) -> Render:
    """The turbulence and vibration of one of the seed's streams, in some realizations.

    It draws those `sightlines`, or else the sensor's path.
    """
    sky = instrument.sky
    rate = instrument.stage.rate
    labels = [(int(stream), number) for number in realizations]
    beams = [instrument.beam(x) for x in sightlines or instrument.sensor_sightlines()[:1]]
    is_open = pupil.mask > 0
    flow = Flow(
        pupil.device,
        instrument.layers(),
        sky.outer_scale,
        is_open,
        instrument.pitch,
        rate,
        instrument.seed,
        labels,
        sky.weather(rate),
        beams,
    )
    if not sky.vibrations:
        return flow.render

    keys = [
        stream_keys(instrument.seed, [(int(Stream.VIBRATION), *label, line) for label in labels])
        for line in range(len(sky.vibrations))
    ]
    are_paths = [not beam.is_amplitude for beam in beams]
    shaken = Shaken(
        pupil.device,
        flow.render,
        sky.vibrations,
        np.array(keys),
        is_open,
        instrument.pitch,
        rate,
        are_paths,
    )
    return shaken.render


def can_draw_together(instruments: Sequence[Instrument], sightlines: Sequence[Sightline]) -> bool:
    """Whether the skies of some episodes suit `VariedFlow`."""
    layers = [merged(x.layers()) for x in instruments]
    boils = any(x.decorrelation_time < math.inf for each in layers for x in each)
    is_filtered = any(x.beam(line).fresnel for x in instruments for line in sightlines)
    vibrates = any(x.sky.vibrations for x in instruments)
    return len(set(map(len, layers))) == 1 and not (boils or is_filtered or vibrates)


def build_varied_sky(loops: Loops, pupil: Pupil, sightlines: Sequence[Sightline]) -> Render:
    """The renderer of the turbulence of some episodes that can be drawn together."""
    rate = loops.nominal.stage.rate

    def frozen(episode: Instrument, number: int, sightline: Sightline) -> FrozenSky:
        return FrozenSky(
            layers=merged(episode.layers()),
            outer_scale=episode.sky.outer_scale,
            seed=episode.seed,
            label=(int(Stream.TURBULENCE), number),
            weather=episode.sky.weather(rate),
            beam=episode.beam(sightline),
        )

    flows = []
    for sightline in sightlines:
        pairs = zip(loops.realizations(), loops.numbers, strict=True)
        skies = [frozen(*pair, sightline) for pair in pairs]
        flows.append(VariedFlow(pupil.device, skies, pupil.mask > 0, loops.nominal.pitch, rate))

    def render(start: int, *outs: Array) -> None:
        for flow, out in zip(flows, outs, strict=True):
            flow.render(start, out)

    return render


def build_sky(loops: Loops, pupil: Pupil, sightlines: Sequence[Sightline]) -> Render:
    """The renderer of the turbulence and vibration that some loops see along `sightlines`.

    Realizations of one sky are drawn together. Episodes of different skies are drawn in turn, or
    together on a GPU if they can be.
    """
    instruments = loops.realizations()
    if loops.episodes and pupil.device.kind == "gpu" and can_draw_together(instruments, sightlines):
        return build_varied_sky(loops, pupil, sightlines)
    consecutive = range(loops.numbers[0], loops.numbers[0] + loops.runs)
    if list(loops.numbers) == list(consecutive) and all(x == instruments[0] for x in instruments):
        return build_atmosphere(instruments[0], pupil, Stream.TURBULENCE, consecutive, sightlines)

    skies = [
        build_atmosphere(x, pupil, Stream.TURBULENCE, range(number, number + 1), sightlines)
        for x, number in zip(instruments, loops.numbers, strict=True)
    ]

    def render(start: int, *outs: Array) -> None:
        frames, _, *image_shape = outs[0].shape
        buffers = pupil.device.zeros(len(outs), frames, 1, *image_shape)
        for run, render_one in enumerate(skies):
            render_one(start, *buffers)
            for out, buffer in zip(outs, buffers, strict=True):
                out[:, run : run + 1] = buffer

    return render
