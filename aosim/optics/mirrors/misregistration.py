"""Actuators that have been shifted and turned since the mirror was calibrated."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aosim.backends.device import Device
from aosim.optics.propagation import pupil_coordinates
from aosim.support.arrays import Array

_SPAN = 8  # actuators along each axis that reach a pixel; the next is at most coupling ** 16


class Placement(NamedTuple):
    """Where the actuators are: turned about the pupil's centre, and then shifted."""

    shift: tuple[float, float]  #: pitches, along x and y
    rotation: float  #: degrees, from +x towards +y


class MovedActuators:
    """The Gaussian influence functions of `actuators` across, in each realization's place."""

    def __init__(
        self,
        device: Device,
        pixels: int,
        actuators: int,
        coupling: float,
        places: Sequence[Placement],
    ) -> None:
        self._device = device
        self._pixels = pixels
        self._actuators = actuators
        axis = pupil_coordinates(pixels) * (actuators - 1)
        plane = (axis + 1j * axis[:, None]).ravel()
        on_grid = np.array(
            [(plane - complex(*x)) * cmath.rect(1, -math.radians(y)) for x, y in places]
        )
        pitches = np.stack([on_grid.imag, on_grid.real], axis=-1) + (actuators - 1) / 2
        first = (np.floor(pitches) - (_SPAN // 2 - 1)).clip(0, actuators).astype(np.int32)
        weights = coupling ** np.minimum(
            ((pitches - first)[..., None] - np.arange(_SPAN)) ** 2, 400
        )
        weights[weights < 1e-9] = 0  # numbers near underflow are very slow to multiply
        self._weights = device.upload(weights.astype(np.float32))
        self._cells = device.upload(first[..., 0] * (actuators + _SPAN) + first[..., 1])

    def __call__(self, drives: Array) -> Array:
        """The shapes [image, y, x] of `drives` [image, y, x], which take the places in turn."""
        count = len(drives)
        side = self._actuators
        padded = self._device.zeros(count, side + _SPAN, side + _SPAN)
        out = self._device.empty(count, self._pixels**2)
        padded[:, :side, :side] = drives
        self._device.spread_actuators(padded, self._cells, self._weights, out)
        return out.reshape(count, self._pixels, self._pixels)
