"""The observer that records streams."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future

from aosim.arrays import Array
from aosim.campaign.residual import Residual
from aosim.loop.stages import Block, every
from aosim.loop.timing import StageTimes

#: Takes a stream's name and its next frames [frame, realization, ...], on the host.
Writer = Callable[[str, Array], None]


class Recorder:
    """Passes every `strides[name]`-th frame of each stream to each case's writer.

    While one block is computed, the last is copied to the host and the one before is written, by
    `disk`, which has one thread.
    """

    def __init__(
        self,
        residual: Residual,
        strides: Mapping[str, int],
        writers: Sequence[Writer],
        disk: Executor,
        times: StageTimes,
    ) -> None:
        self._residual, self._strides, self._times = residual, strides, times
        self._writers, self._disk = writers, disk
        self._last_command: Array | None = None
        self._copies: dict[str, Callable[[], Array]] = {}
        self._writing: Future[None] | None = None
        self._from_pixels = {"open_loop", "residual", "phase", "strehl"}
        if not residual.spatial_filter:
            self._from_pixels |= {"intensity", "field"}

    def pixel_frames(self, frames: range) -> list[range]:
        return [every(frames, n) for name, n in self._strides.items() if name in self._from_pixels]

    def observe(self, block: Block) -> None:
        with self._times("recording"):
            shared: dict[tuple[str, range], Array] = {}
            copies = {
                name: self._residual.device.download(self._stream(name, block, frames, shared))
                for name, stride in self._strides.items()
                if (frames := every(block.turbulence.frames, stride))
            }
            self._last_command = block.command[-1:, self._residual.cases].copy()
            self._hand_over()
            self._copies = copies

    def flush(self) -> None:
        self._hand_over()
        self._hand_over()  # with nothing more to write, this waits for the last of it

    def _hand_over(self) -> None:
        arrays, self._copies = {name: copy() for name, copy in self._copies.items()}, {}
        if self._writing is not None:
            self._writing.result()
        self._writing = self._disk.submit(self._write, arrays) if arrays else None

    def _write(self, arrays: Mapping[str, Array]) -> None:
        for name, frames in arrays.items():
            for case, write in enumerate(self._writers):
                write(name, frames[:, case])

    def _stream(
        self, name: str, block: Block, frames: range, shared: dict[tuple[str, range], Array]
    ) -> Array:
        """[frame, case, realization, ...]. `shared` keeps the costly products that others need."""
        residual, air, xp = self._residual, block.turbulence, self._residual.device.xp
        where = air.rows(frames), residual.cases
        command = block.command[where]

        def once(label: str, make: Callable[[], Array]) -> Array:
            if (label, frames) not in shared:
                shared[label, frames] = make()
            return shared[label, frames]

        match name:
            case "command":
                return command
            case "measurement":
                return block.measurement[where]
            case "pseudo_open_loop":
                last = (
                    xp.zeros_like(command[:1]) if self._last_command is None else self._last_command
                )
                before = xp.concatenate([last, block.command[:-1, residual.cases]])
                return block.measurement[where] + (command + before[where[0]]) / 2
            case "open_loop" | "residual":
                project = residual.mirror.coefficients
                modes = once("modes", lambda: project(xp.ascontiguousarray(air.parts(frames))))
                turbulence = xp.broadcast_to(modes[:, None], command.shape)
                return turbulence if name == "open_loop" else turbulence - command
            case "phase" | "strehl":
                parts = once("parts", lambda: residual.parts(air.parts(frames), command.copy()))
                if name == "phase":
                    return residual.mirror.grid.pupil.unfold(parts)
                return residual.camera.expose(parts).peak
            case "intensity":
                return residual.images(block, frames).intensity
            case "field":
                return residual.images(block, frames, with_field=True).field
        raise KeyError(name)
