"""Layers of turbulence that the wind carries across the pupil."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from aosim.atmosphere import knots
from aosim.atmosphere.beams import Beam
from aosim.atmosphere.screen import Screen
from aosim.atmosphere.weather import Weather
from aosim.backends.device import PATCH_MARGIN, Device
from aosim.support.arrays import Array, round_up

_LEG_PIXELS = 320  # how far the fastest layer moves before new patches are made
_LONGEST_LEG = 4096  # frames
# Here a spline's finest detail has its average strength, so a layer at rest is a fair sample.
FIRST_FRACTION = 0.25


@dataclass(frozen=True)
class Wind:
    """A layer of frozen flow (Taylor 1938), which may also boil.

    A layer's r0 [m at 500 nm], speed [m/s], heading [deg from +x towards +y], the time [s] in
    which it boils to a correlation of 1 / e, and its height [m], or 0 if no beam depends on that.
    """

    r0: float
    speed: float
    direction: float
    decorrelation_time: float = math.inf
    height: float = 0.0


class _Slot(NamedTuple):
    """Room for one screen. A boiling layer has one for each knot, and its knots take turns."""

    layer: int
    turn: int = 0
    spacing: float = math.inf  #: of the layer's knots, in frames


class _Leg(NamedTuple):
    """The frames for which a slot holds one patch of one knot's screen."""

    knot: int
    frames: range


def merged(layers: Sequence[Wind]) -> list[Wind]:
    """Layers that move and boil together at one height are one layer, of their summed strength."""
    strengths: dict[tuple[float, ...], float] = defaultdict(float)
    for x in layers:
        strengths[x.speed, x.direction, x.decorrelation_time, x.height] += x.r0 ** (-5 / 3)
    return [Wind(strength ** (-3 / 5), *wind) for wind, strength in strengths.items()]


def cubic_weights(fraction: Array) -> Array:
    """The four cubic B-splines that cover a point, on a new last axis."""
    rest = 1 - fraction
    middle = [4 + (3 * distance - 6) * distance**2 for distance in (fraction, rest)]
    return np.stack([rest**3, *middle, fraction**3], axis=-1) / 6


def row_spans(mask: Array) -> Array:
    """Where the open pixels of each row of a `mask` start and stop, as int32 [y, 2]."""
    spans = np.stack([mask.argmax(1), len(mask) - mask[:, ::-1].argmax(1)], 1)
    return spans.astype(np.int32)


class Flow:
    """The summed path [m] of the layers at any frame, up to a piston, as each of `beams` sees it.

    `seed` and each tuple of `labels` name one realization. Frames are cheapest in order.
    """

    def __init__(
        self,
        device: Device,
        layers: Sequence[Wind],
        outer_scale: float,
        mask: Array,
        pitch: float,
        rate: float,
        seed: int,
        labels: Sequence[tuple[int, ...]],
        weather: Weather | None = None,
        beams: Sequence[Beam] = (Beam(),),
    ) -> None:
        self._device = device
        self._weather = weather or Weather([])
        layers = merged(layers)
        self._screens = [
            Screen(device, pitch, outer_scale, seed, [(*label, index) for label in labels])
            for index in range(len(layers))
        ]
        self._strengths = [layer.r0 ** (-5 / 6) for layer in layers]
        self._beams = beams
        self._pitch = pitch
        self._heights = [x.height for x in layers]
        offsets = np.array([[x.offset(z) for z in self._heights] for x in beams]) / pitch
        self._offsets = np.stack([offsets.imag, offsets.real], axis=-1)  # [beam, layer, (y, x)]
        self._filters: dict[tuple[int, int], Array] = {}
        self._slots: list[_Slot] = []
        for index, layer in enumerate(layers):
            spacing = knots.SPACING * layer.decorrelation_time * rate
            turns = knots.KNOTS if spacing < math.inf else 1
            self._slots += [_Slot(index, turn, spacing) for turn in range(turns)]
        steps = np.array([layer.speed for layer in layers]) / (pitch * rate)
        # Pixels per frame as x + iy. Rounding makes a wind along an axis exactly so.
        self._velocity = steps * np.exp(1j * np.radians([x.direction for x in layers])).round(15)
        fastest = steps.max() * self._weather.fastest
        self._leg_frames = math.ceil(_LEG_PIXELS / max(fastest, _LEG_PIXELS / _LONGEST_LEG))
        self._spans = device.upload(row_spans(mask))
        self._sizes = np.array([self._reach(slot) for slot in self._slots]) + len(mask) + 3
        rows, columns = self._sizes.max(axis=0).tolist()
        width = round_up(columns) + 2 * PATCH_MARGIN  # once more, for the padding of the pupil
        self._patches = device.zeros(len(beams), len(labels), len(self._slots), rows, width)
        self._legs: list[_Leg | None] = [None] * len(self._slots)
        self._corners = np.zeros((len(beams), len(self._slots), 2), np.int64)
        self._frames = range(0)
        self._cells = self._weights = np.empty(0)

    def _reach(self, slot: _Slot) -> Array:
        """The most cells along (y, x) that the pupil's corner can visit in one leg."""
        velocity = self._velocity[slot.layer] * self._weather.fastest
        speeds = [abs(velocity)] * 2 if self._weather.turns else [velocity.imag, velocity.real]
        frames = min(self._leg_frames, knots.KNOTS * slot.spacing + 1)
        return np.ceil(np.abs(speeds) * (frames - 1)).astype(int) + 1

    def render(self, start: int, *outs: Array) -> None:
        """Write frames from `start` on into each beam's array [frame, realization, y, padded x].

        Pixels outside the pupil may be left as they are.
        """
        done = 0
        while done < len(outs[0]):
            if start not in self._frames:
                self._begin(start)
            first = start - self._frames.start
            count = min(len(outs[0]) - done, self._frames.stop - start)
            for beam, out in enumerate(outs):
                cells, weights = (
                    x[beam, first : first + count] for x in (self._cells, self._weights)
                )
                frames = out[done : done + count]
                self._device.shift_and_sum(self._patches[beam], cells, weights, self._spans, frames)
            start += count
            done += count

    def _leg_at(self, slot: _Slot, frame: int) -> _Leg:
        """Legs depend on the frame alone, so that a resumed run makes the same patches."""
        knot = 0
        born = 0
        gone = frame + self._leg_frames
        if slot.spacing < math.inf:
            newest = math.floor(frame / slot.spacing) + 1
            while math.ceil(newest * slot.spacing) > frame:
                newest -= 1
            knot = newest - (newest - slot.turn) % knots.KNOTS
            born, gone = (math.ceil(x * slot.spacing) for x in (knot, knot + knots.KNOTS))
        start = frame - (frame - born) % self._leg_frames
        return _Leg(knot, range(max(start, 0), min(start + self._leg_frames, gone)))

    def _positions(self, layer: int, travel: Array) -> Array:
        """The pupil's places [beam, frame, (y, x)] on a layer, over which it moves upwind."""
        moved = travel * self._velocity[layer]
        places = FIRST_FRACTION - np.stack([moved.imag, moved.real], axis=1)
        return places + self._offsets[:, layer, None]

    def _begin(self, frame: int) -> None:
        """Bring the patches up to date, and place the pupil on them until the next one is due."""
        legs = [self._leg_at(slot, frame) for slot in self._slots]
        self._frames = range(frame, min(leg.frames.stop for leg in legs))
        frames = np.array(self._frames)
        travel = self._weather.travel(frames)
        amplitude = self._weather.amplitude(frames)
        positions = np.stack([self._positions(slot.layer, travel) for slot in self._slots], axis=2)
        cells = np.floor(positions).astype(np.int64)
        weights = cubic_weights(positions - cells)
        weights[..., 0, :] *= amplitude[:, None, None]
        for index, (slot, leg) in enumerate(zip(self._slots, legs, strict=True)):
            if leg != self._legs[index]:
                self._make_patch(index, leg)
            if slot.spacing < math.inf:
                shares = knots.knot_weights(frames / slot.spacing - leg.knot)
                weights[:, :, index, 0] *= shares[:, None]
        self._cells = self._device.upload((cells - self._corners[:, None]).astype(np.int32))
        self._weights = self._device.upload(weights.astype(np.float32))

    def _make_patch(self, index: int, leg: _Leg) -> None:
        """Cut every beam's patch from one piece of the screen, with room for their filters."""
        device = self._device
        layer = self._slots[index].layer
        positions = self._positions(layer, self._weather.travel(np.array(leg.frames)))
        self._legs[index] = leg
        self._corners[:, index] = np.floor(positions).min(axis=1)
        reach = max(beam.reach(self._heights[layer], self._pitch) for beam in self._beams)
        spread = np.ceil(np.ptp(self._offsets[:, layer], axis=0)).astype(int)
        size = (self._sizes[index] + 2 * reach + spread + (spread > 0)).tolist()
        corner = self._corners[:, index].min(axis=0) - reach
        patch = self._screens[layer].coefficients(
            int(corner[0]), int(corner[1]), size[0], size[1], leg.knot
        )
        patch = patch - patch[:, size[0] // 2, size[1] // 2, None, None]  # float32 holds no piston

        shape = fft.next_fast_len(size[0], real=True), fft.next_fast_len(size[1], real=True)
        spectrum = device.fft.rfft2(patch.astype(np.float32), shape) if reach else patch
        rows, columns = self._sizes[index].tolist()
        for number, beam in enumerate(self._beams):
            seen = patch
            scale = beam.scale * (not beam.is_amplitude)
            if reach:
                seen = device.fft.irfft2(spectrum * self._filter(number, layer, shape), shape)
                scale = 1
            top, left = (self._corners[number, index] - corner).tolist()
            stored = self._patches[number, :, index, :rows, :columns]
            cut = seen[:, top : top + rows, left : left + columns]
            device.xp.multiply(cut, scale * self._strengths[layer], out=stored)

    def _filter(self, beam: int, layer: int, shape: tuple[int, int]) -> Array:
        if (beam, layer) not in self._filters:  # a layer's patches are all of one shape
            values = self._beams[beam].screen_filter(self._heights[layer], self._pitch, shape)
            self._filters[beam, layer] = self._device.upload(values.astype(np.float32))
        return self._filters[beam, layer]
