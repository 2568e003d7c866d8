"""Frozen flow: layers of turbulence that the wind carries across the pupil."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aosim.arrays import Array, round_up
from aosim.atmosphere.screen import Screen
from aosim.device import PATCH_MARGIN, Device

_LEG_PIXELS = 320  # how far the fastest layer moves before new patches are made
_LONGEST_LEG = 4096  # frames
# Here a spline's finest detail has its average strength, so a layer at rest is a fair sample.
_FIRST_FRACTION = 0.25


@dataclass(frozen=True)
class Wind:
    """A layer's r0 [m at 500 nm], speed [m/s] and heading [deg from +x towards +y]."""

    r0: float
    speed: float
    direction: float


def _merged(layers: Sequence[Wind]) -> list[Wind]:
    """Layers that move together are one layer, of their summed strength."""
    strengths: dict[tuple[float, float], float] = defaultdict(float)
    for layer in layers:
        strengths[layer.speed, layer.direction] += layer.r0 ** (-5 / 3)
    return [Wind(strength ** (-3 / 5), *wind) for wind, strength in strengths.items()]


def _cubic_weights(fraction: Array) -> Array:
    """The four cubic B-splines that cover a point, on a new last axis."""
    rest = 1 - fraction
    middle = [4 + (3 * distance - 6) * distance**2 for distance in (fraction, rest)]
    return np.stack([rest**3, *middle, fraction**3], axis=-1) / 6


class FrozenFlow:
    """The summed path [m] of the layers at any frame, up to a piston.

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
    ) -> None:
        self._device, layers = device, _merged(layers)
        self._screens = [
            Screen(device, pitch, outer_scale, seed, [(*label, index) for label in labels])
            for index in range(len(layers))
        ]
        self._strengths = [layer.r0 ** (-5 / 6) for layer in layers]
        angles = np.radians([layer.direction for layer in layers])
        steps = np.array([layer.speed for layer in layers]) / (pitch * rate)
        # Pixels per frame as (y, x). Rounding makes a wind along an axis exactly so.
        self._velocity = steps[:, None] * np.stack([np.sin(angles), np.cos(angles)], 1).round(15)
        self._leg_frames = math.ceil(_LEG_PIXELS / max(steps.max(), _LEG_PIXELS / _LONGEST_LEG))
        spans = np.stack([mask.argmax(1), len(mask) - mask[:, ::-1].argmax(1)], 1)
        self._spans = device.upload(spans.astype(np.int32))
        travel = np.ceil(np.abs(self._velocity) * (self._leg_frames - 1)).astype(int) + 1
        self._sizes = travel + len(mask) + 3
        rows, columns = self._sizes.max(axis=0).tolist()
        width = round_up(columns) + 2 * PATCH_MARGIN  # once more, for the padding of the pupil
        self._patches = device.zeros(len(labels), len(layers), rows, width)
        self._leg = -1
        self._cells = self._weights = np.empty(0)

    def render(self, start: int, out: Array) -> None:
        """Write frames from `start` on into `out` [frame, realization, y, padded x].

        Pixels outside the pupil may be left as they are.
        """
        while len(out):
            leg, first = divmod(start, self._leg_frames)
            if leg != self._leg:
                self._begin(leg)
            count = min(len(out), self._leg_frames - first)
            cells, weights = self._cells[first:][:count], self._weights[first:][:count]
            self._device.shift_and_sum(self._patches, cells, weights, self._spans, out[:count])
            start, out = start + count, out[count:]

    def _begin(self, leg: int) -> None:
        """Make the patches that the pupil crosses during a leg, and its place on them."""
        frames = leg * self._leg_frames + np.arange(self._leg_frames)
        # The pattern moves with the wind, so the pupil moves over it against the wind.
        position = _FIRST_FRACTION - frames[:, None, None] * self._velocity
        cells = np.floor(position).astype(np.int64)
        corners = cells.min(axis=0)
        for index, screen in enumerate(self._screens):
            (top, left), (rows, columns) = corners[index].tolist(), self._sizes[index].tolist()
            patch = screen.coefficients(top, left, rows, columns)
            patch = patch - patch[:, rows // 2, columns // 2, None, None]  # float32 holds no piston
            own = self._patches[:, index, :rows, :columns]
            self._device.xp.multiply(patch, self._strengths[index], out=own)
        self._cells = self._device.upload((cells - corners).astype(np.int32))
        self._weights = self._device.upload(_cubic_weights(position - cells).astype(np.float32))
        self._leg = leg
