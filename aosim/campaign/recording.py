"""The observer that records one loop's streams."""

from collections.abc import Callable, Mapping

import numpy as np

from aosim.arrays import Array
from aosim.campaign.residual import Residual, every, rows, turbulence_parts
from aosim.loop.stages import Block
from aosim.loop.timing import StageTimes


class Recorder:
    """Passes every `strides[name]`-th frame of each stream to `write(name, frames)`."""

    def __init__(
        self,
        residual: Residual,
        strides: Mapping[str, int],
        write: Callable[[str, Array], None],
        times: StageTimes,
    ) -> None:
        self._residual, self._strides, self._write, self._times = residual, strides, write, times
        self._last_command = np.zeros((1, residual.mirror.modes), np.float32)
        self._from_pixels = {"open_loop", "residual", "phase", "strehl"}
        if not residual.spatial_filter:
            self._from_pixels |= {"intensity", "field"}

    def pixel_frames(self, frames: range) -> Array:
        strides = [stride for name, stride in self._strides.items() if name in self._from_pixels]
        return np.array([frame for stride in strides for frame in every(frames, stride)], np.int64)

    def observe(self, block: Block) -> None:
        with self._times("recording"):
            shared: dict[tuple[str, range], Array] = {}
            for name, stride in self._strides.items():
                if frames := every(block.turbulence.frames, stride):
                    self._write(name, self._stream(name, block, frames, shared))
            self._last_command = block.command[-1:, self._residual.loop].copy()

    def _stream(
        self, name: str, block: Block, frames: range, shared: dict[tuple[str, range], Array]
    ) -> Array:
        """`shared` keeps the costly products that several streams need."""
        residual, loop, where = self._residual, self._residual.loop, rows(block, frames)

        def once(label: str, make: Callable[[], Array]) -> Array:
            if (label, frames) not in shared:
                shared[label, frames] = make()
            return shared[label, frames]

        match name:
            case "command":
                return block.command[where, loop]
            case "measurement":
                return block.measurement[where, loop]
            case "pseudo_open_loop":
                before = np.concatenate([self._last_command, block.command[:-1, loop]])
                mirror = (block.command[where, loop] + before[where]) / 2
                return block.measurement[where, loop] + mirror
            case "open_loop" | "residual":
                project, air = residual.mirror.coefficients, block.turbulence
                modes = once("modes", lambda: project(turbulence_parts(air, frames)))
                return modes if name == "open_loop" else modes - block.command[where, loop]
            case "phase" | "strehl":
                parts = once("parts", lambda: residual.parts(block, frames))
                if name == "phase":
                    return residual.mirror.grid.pupil.unfold(parts)
                return residual.camera.expose(parts).peak
            case "intensity":
                return residual.images(block, frames).intensity
            case "field":
                return residual.images(block, frames, with_field=True).field
        raise KeyError(name)
