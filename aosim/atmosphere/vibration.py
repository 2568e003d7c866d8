"""Vibration of the telescope in tip and tilt."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from aosim.atmosphere import knots
from aosim.backends.cpu.device import CPU
from aosim.backends.device import Device
from aosim.support.arrays import Array, padded

_LEG_FRAMES = 4096


class Line(NamedTuple):
    """A random tilt of this `rms` [rad] along a `direction` [deg from +x towards +y].

    Its spectrum is a Gaussian about `frequency`, with a full `width` at half its height, in Hz.
    """

    frequency: float
    rms: float
    direction: float
    width: float

    @property
    def sigma(self) -> float:
        """The standard deviation [Hz] of the line's Gaussian spectrum."""
        return self.width / math.sqrt(8 * math.log(2))


def tilts(line: Line, keys: Array, seconds: Array) -> Array:
    """A line's tilt [time, key] in radians, at rising times [s]."""
    place = seconds * (math.sqrt(2) * math.pi * line.sigma / knots.SPACING)
    first = int(place[0])
    back = np.arange(knots.KNOTS)
    rows = int(place[-1]) - first + knots.KNOTS
    deviates = CPU.normal_table(keys, first - knots.KNOTS + 1, 0, rows, 2)
    values = deviates[..., 0] + 1j * deviates[..., 1]
    chosen = values[:, place.astype(int)[:, None] - first + knots.KNOTS - 1 - back]
    envelope = (chosen * knots.knot_weights(place[:, None] % 1 + back)).sum(axis=2)
    return line.rms * (envelope * np.exp(2j * np.pi * line.frequency * seconds)).real.T


class Shaken:
    """Turbulence with the telescope's vibration added to what `render` draws.

    `keys` are [line, realization, 2]. `are_paths` tells which of its arrays are paths, and so
    are shaken.
    """

    def __init__(
        self,
        device: Device,
        render: Callable[..., None],
        lines: Sequence[Line],
        keys: Array,
        mask: Array,
        pitch: float,
        rate: float,
        are_paths: Sequence[bool],
    ) -> None:
        self._device = device
        self._render = render
        self._rate = rate
        self._lines = lines
        self._keys = keys
        self._are_paths = are_paths
        y, x = (np.indices(mask.shape) - (len(mask) - 1) / 2) * pitch * mask
        self._ramps = device.upload(padded(np.stack([x, y])).reshape(2, -1))
        self._leg = -1
        self._slopes = np.empty(0)

    def _begin(self, leg: int) -> None:
        seconds = (leg * _LEG_FRAMES + np.arange(_LEG_FRAMES)) / self._rate
        slopes = np.zeros((_LEG_FRAMES, self._keys.shape[1], 2))
        for line, keys in zip(self._lines, self._keys, strict=True):
            angle = math.radians(line.direction)
            slopes += tilts(line, keys, seconds)[..., None] * [math.cos(angle), math.sin(angle)]
        self._leg = leg
        self._slopes = self._device.upload(slopes.astype(np.float32))

    def render(self, start: int, *outs: Array) -> None:
        """Write frames from `start` on into each array [frame, realization, y, padded x]."""
        self._render(start, *outs)
        done = 0
        while done < len(outs[0]):
            leg, first = divmod(start + done, _LEG_FRAMES)
            if leg != self._leg:
                self._begin(leg)
            slopes = self._slopes[first:][: len(outs[0]) - done]
            tilted = (slopes.reshape(-1, 2) @ self._ramps).reshape(-1, *outs[0].shape[1:])
            for out in itertools.compress(outs, self._are_paths):
                out[done : done + len(slopes)] += tilted
            done += len(slopes)
