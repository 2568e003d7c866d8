"""What the loop asks of its stages, and the blocks of frames that pass between them.

A batch is several loops that share turbulence and a mirror's modes. Paths are in metres.
"""

from dataclasses import dataclass
from typing import Any, Protocol

from aosim.arrays import Array


@dataclass(frozen=True)
class Turbulence:
    """Consecutive frames of the incoming wavefront, less its mean over the pupil."""

    frames: range
    fourier: Array  #: [frame, Fourier vector]
    kept: Array  #: the frames whose pixels someone asked for, in order
    parts: Array  #: those frames as folded images


@dataclass(frozen=True)
class Block:
    """A batch's state over the frames of `turbulence`. Arrays are [frame, loop, ...]."""

    turbulence: Turbulence
    command: Array  #: modal coefficients of the mirror's shape
    mirror_fourier: Array  #: that shape's Fourier vector
    seen_command: Array  #: what the sensor makes of that shape
    measurement: Array


class Source(Protocol):
    def block(self, frames: range, kept: Array) -> Turbulence:
        """The next frames."""


class Mirror(Protocol):
    modes: int
    fourier_size: int

    def fourier(self, commands: Array, out: Array) -> Array:
        """Fourier vectors of the shapes that `commands` [row, mode] make."""


class Sensor(Protocol):
    needs_pixels: bool

    def prepare(self, turbulence: Turbulence) -> Any:
        """All of the work that does not depend on the mirror. It may run far ahead of the loop."""

    def measure(self, prepared: Any, block: Block, step: slice) -> None:
        """Fill `measurement` and `seen_command` for a few frames whose commands are known."""


class Controller(Protocol):
    def update(self, block: Block, step: slice, out: Array) -> None:
        """Write the commands requested after each of those frames, before any delay."""


class Observer(Protocol):
    def pixel_frames(self, frames: range) -> Array:
        """Those of `frames` for which it will need the turbulence as pixels."""

    def observe(self, block: Block) -> None:
        """Take the next finished block. It may run far behind the loop, and only reads."""
