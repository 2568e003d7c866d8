"""The observer that records streams."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future
from typing import Protocol

import numpy as np

from aosim.loop.stages import Block, every
from aosim.loop.timing import StageTimes
from aosim.optics.science.detector import Detector
from aosim.scenario.cases import CaseSpec
from aosim.support.arrays import Array
from aosim.system.science_path import SciencePath
from aosim.system.streams import Streams, needs_pixels


class Writer(Protocol):
    """Where one case's recorded streams go."""

    def write(self, name: str, first: int, frames: Array) -> None:
        """Take a stream's next host rows [row, realization, ...], from the row `first` on."""

    def flush(self) -> None:
        """Leave nothing unwritten."""


class Recorder:
    """The observer that passes the streams that a `case` records to each of the `writers`.

    While one block is computed, the last is copied to the host and the one before is written, by
    `disk`, which has one thread.
    """

    SAVED = ("_exposed",)

    def __init__(
        self,
        path: SciencePath,
        case: CaseSpec,
        realizations: int,
        detector: Detector | None,
        writers: Sequence[Writer],
        disk: Executor,
        times: StageTimes,
    ) -> None:
        self._path = path
        self._strides = case.strides()
        self._times = times
        self._averaged = [x for x in self._strides if case.frames_averaged(x) > 1]
        side = path.camera.side
        self._detector = detector
        #: The sum of the frames so far of each averaged image.
        self._exposed = path.device.xp.zeros(
            (len(self._averaged), len(writers), realizations, side, side)
        )
        self._writers = writers
        self._disk = disk
        self._copies: dict[str, tuple[int, Callable[[], Array]]] = {}
        self._writing: Future[None] | None = None

    def pixel_frames(self, frames: range) -> list[range]:
        """The frames, among `frames`, for which it will need the turbulence as pixels."""
        return [
            frames if name in self._averaged else every(frames, stride)
            for name, stride in self._strides.items()
            if needs_pixels(name, self._path.spatial_filter)
        ]

    def observe(self, block: Block) -> None:
        """Take the next finished block."""
        with self._times("recording"):
            streams = Streams(self._path, block)
            frames = block.turbulence.frames
            copies = {}
            for name, stride in self._strides.items():
                if name in self._averaged:
                    first = frames.start // stride
                    rows = self._average(name, streams.stream(name, frames), frames.start)
                elif every(frames, stride):
                    chosen = every(frames, stride)
                    first = chosen.start // stride
                    rows = streams.stream(name, chosen)
                else:
                    continue
                if len(rows):
                    copies[name] = first, self._path.device.download(rows)
        self._hand_over()
        self._copies = copies

    def _average(self, name: str, images: Array, first_frame: int) -> Array:
        """The exposures that these frames complete."""
        stride = self._strides[name]
        exposed = self._exposed[self._averaged.index(name)]
        xp = self._path.device.xp
        missing = stride - first_frame % stride
        exposed += images[:missing].sum(axis=0, dtype=np.float64)
        if len(images) < missing:
            return images[:0]
        whole = (len(images) - missing) // stride
        end = missing + whole * stride
        sums = (
            images[missing:end]
            .reshape(whole, stride, *images.shape[1:])
            .sum(axis=1, dtype=np.float64)
        )
        means = (xp.concatenate([exposed[None], sums]) / stride).astype(np.float32)
        exposed[...] = images[end:].sum(axis=0, dtype=np.float64)
        return means

    def flush(self) -> None:
        """Finish all that is pending, for a checkpoint or for the end."""
        self._hand_over()
        self._hand_over()  # with nothing more to write, this waits for the last of it
        for writer in self._writers:
            writer.flush()

    def _hand_over(self) -> None:
        arrays = {name: (first, copy()) for name, (first, copy) in self._copies.items()}
        self._copies = {}
        if self._writing is not None:
            self._writing.result()
        self._writing = self._disk.submit(self._write, arrays) if arrays else None

    def _write(self, arrays: Mapping[str, tuple[int, Array]]) -> None:
        for name, (first, frames) in arrays.items():
            if name == "counts" and self._detector is not None:
                frames = self._detector.read(first, frames)
            for case, writer in enumerate(self._writers):
                writer.write(name, first, frames[:, case])
