"""Wind and r0 that change during a run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aosim.support.arrays import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class Turning(NamedTuple):
    """A point at which the weather takes a new course.

    At `frame`: r0 and the winds' speeds over those at the start, and their turn [rad].
    """

    frame: float
    r0: float
    speed: float
    turn: float


class Weather:
    """The course of r0 and the wind through a run.

    Each quantity moves evenly from one turning to the next, and stays after the last.
    """

    def __init__(self, turnings: Sequence[Turning]) -> None:
        self._frames, self._r0, self._speed, self._turn = np.array(
            [(0, 1, 1, 0), *turnings], float
        ).T
        self.fastest = float(self._speed.max())
        self.turns = bool(self._turn.any())
        self._travelled = np.cumsum([0, *self._between(self._frames[:-1], self._frames[1:])])

    def _between(self, start: Array, stop: Array) -> Array:
        half = (stop - start)[:, None] / 2
        frames = start[:, None] + half * (1 + _NODES)
        speed, turn = (np.interp(frames, self._frames, x) for x in (self._speed, self._turn))
        return (half * speed * np.exp(1j * turn)) @ _WEIGHTS

    def travel(self, frames: Array) -> Array:
        """How far a wind that began at one step a frame along +x has gone, as x + iy."""
        if len(self._frames) == 1:
            return frames.astype(complex)
        stage = np.searchsorted(self._frames, frames, side="right") - 1
        return self._travelled[stage] + self._between(self._frames[stage], frames)

    def amplitude(self, frames: Array) -> Array:
        """The amplitude of the turbulence, over that at the start."""
        return np.interp(frames, self._frames, self._r0) ** (-5 / 6)
