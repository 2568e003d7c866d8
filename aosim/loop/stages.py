"""What the loop asks of its stages, and the blocks of frames that pass between them.

A batch is some cases in some realizations. Its cases share their turbulence and a mirror's modes.
Paths are in metres, and arrays are on the run's device.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from aosim.backends.device import FilterBank
from aosim.errors import SimulationError
from aosim.support.arrays import Array

#: The vectors of `Block.known`.
KNOWN = "measurement", "pseudo_open_loop", "command", "unseen"


#: In place of a case's index, for a failure that all of a batch's cases share.
EVERY_CASE = -1


class Diverged(SimulationError):
    """The end of a batch in which some loops ran away. `reasons` are by the case's index."""

    def __init__(self, reasons: Mapping[int, str]) -> None:
        super().__init__(*reasons.values())
        self.reasons = reasons


def every(frames: range, stride: int, first: int = 0) -> range:
    """Those of `frames` that are among first, first + stride, ..."""
    start = max(frames.start, first)
    return range(start + (first - start) % stride, frames.stop, stride)


@dataclass(frozen=True)
class Turbulence:
    """Consecutive frames of the incoming path at the sensor, less its mean over the pupil."""

    frames: range
    fourier: Array  #: [frame, realization, Fourier vector]
    kept: Mapping[range, Array]  #: folded images of the frames whose pixels someone asked for
    amplitude: "Turbulence | None" = None  #: the log amplitude times λ / 2π, with scintillation
    #: What the camera gets at some wavelengths across its band, if that is not just this path.
    at_camera: "tuple[Turbulence, ...]" = ()
    #: [frame, realization]: the mean that a log amplitude has lost, which makes the star twinkle.
    mean: Array | None = None

    @property
    def towards_target(self) -> "Turbulence":
        """What the camera gets in the middle of its band."""
        return self.at_camera[len(self.at_camera) // 2] if self.at_camera else self

    def rows(self, frames: range) -> slice:
        """Where some of the frames are in a block's arrays."""
        return slice(frames.start - self.frames.start, frames.stop - self.frames.start, frames.step)

    def opd(self, frames: range) -> Array:
        """Folded images [frame, realization, ...] of frames that were asked for."""
        if self.frames in self.kept:
            return self.kept[self.frames][self.rows(frames)]
        spans = ((x, x.index(frames[0])) for x in self.kept if frames[0] in x)
        span, first = next((x, i) for x, i in spans if x[i : i + len(frames)] == frames)
        return self.kept[span][first : first + len(frames)]


@dataclass(frozen=True)
class Block:
    """A batch's state over the frames of `turbulence`, as [frame, case, realization, ...]."""

    turbulence: Turbulence
    command: Array  #: modal coefficients of the mirror's shape
    earlier_command: Array  #: the same, one frame before
    dither: Array | None  #: the random part of the command
    #: What the mirror's stroke kept from being made, from the frame before the block on.
    excess: Array | None
    drive: Array  #: what the mirror makes its shape from
    mirror_fourier: Array | None  #: the shape's Fourier vector, if the sensor has had to make it
    seen_command: Array  #: what the sensor makes of that shape
    measurement: Array
    sensor_image: Array | None  #: if it was asked for
    slopes: Array | None  #: the same image's signals, less those of a flat wavefront

    def unlimited_measurement(self, step: slice) -> Array:
        """The measurement that a mirror with no limit would have led to.

        A controller that is fed this cannot wind up.
        """
        if self.excess is None:
            return self.measurement[step]
        return self.measurement[step] - (self.excess[step] + self.excess[1:][step]) / 2

    def known(self, name: str, where: Any) -> Array:
        """One of the vectors that a real system knows, at some index of frames and cases.

        "unseen" is the part of the command that the sensor misses. "pseudo_open_loop" is the
        measurement with the mirror of the same two frames added back.
        """
        if name == "unseen":
            return self.command[where] - self.seen_command[where]
        if name == "pseudo_open_loop":
            return self.measurement[where] + (self.command[where] + self.earlier_command[where]) / 2
        return getattr(self, name)[where]


class Source(Protocol):
    """Where the incoming wavefront comes from."""

    def block(self, frames: range, wanted: Iterable[range]) -> Turbulence:
        """The next frames, with pixels for the `wanted` ones."""


class Mirror(Protocol):
    """What the loop needs of a deformable mirror (DM)."""

    modes: int
    fourier_size: int
    drive_size: int  #: 0 if a block's `drive` is its `command`
    is_limited: bool
    is_misregistered: bool  #: then its true shape is not that of its `command`

    def move(self, block: Block, step: slice) -> None:
        """Fill `drive`, and move what cannot be made from `command` to `excess`."""


class Sensor(Protocol):
    """What the loop needs of a wavefront sensor (WFS)."""

    side: int  #: of its image
    signals: int  #: how many slopes it makes of that
    needs_pixels: bool
    makes_waves: bool  #: whether it fills a block's `mirror_fourier`
    needs_mirror: bool  #: more of it than its `command`
    sees_all: bool  #: then a block's `seen_command` is its `command`

    def prepare(self, turbulence: Turbulence) -> Any:
        """All of the work that does not depend on the mirror. It may run far ahead of the loop."""

    def foresee(self, prepared: Any, is_first: bool) -> Array | None:
        """A block's pseudo-open-loop measurements, if they do not depend on the mirror."""

    def measure(self, prepared: Any, block: Block, step: slice) -> None:
        """Fill `measurement` and `seen_command` for a few frames whose commands are known."""


class Controller(Protocol):
    """What turns measurements into requests for the mirror."""

    def update(self, block: Block, step: slice, out: Array) -> None:
        """Write the commands requested after each of those frames, before any delay."""


@runtime_checkable
class FeedForward(Protocol):
    """A controller that may need nothing but the pseudo-open-loop measurements."""

    @property
    def is_open_loop(self) -> bool:
        """Whether it needs no more from now on."""

    def answer(self, first_frame: int, pseudo_open_loop: Array, out: Array) -> None:
        """Write the commands requested after any number of frames, before any delay."""


@runtime_checkable
class RecursiveFilters(Protocol):
    """A controller whose `update` is `Device.filter_modes` and nothing else."""

    @property
    def filters(self) -> tuple[float, FilterBank]:
        """The leak and the bank that it gives to `Device.filter_modes`."""


@runtime_checkable
class ClosingSensor(Protocol):
    """A sensor that may take `RecursiveFilters` through a whole block in one kernel.

    Python's own work in each step would keep the other threads waiting for its interpreter lock.
    """

    @property
    def closes_blocks(self) -> bool:
        """Whether it can, with its mirror and on its device."""

    def close(
        self, prepared: Any, block: Block, stride: int, controller: RecursiveFilters, out: Array
    ) -> None:
        """Do every `measure` and `update` of a block whose commands are earlier ones of `out`."""


class Observer(Protocol):
    """What looks at finished blocks, and changes nothing in them."""

    def pixel_frames(self, frames: range) -> list[range]:
        """The frames, among `frames`, for which it will need the turbulence as pixels."""

    def observe(self, block: Block) -> None:
        """Take the next finished block. It may run far behind the loop, and only reads."""

    def flush(self) -> None:
        """Finish all that is pending, for a checkpoint or for the end."""
