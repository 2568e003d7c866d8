"""The telescope's entrance: turns the atmosphere's frames into blocks of turbulence."""

from collections.abc import Callable, Iterable

from aosim.arrays import Array, round_up
from aosim.loop.stages import Turbulence, every
from aosim.loop.timing import StageTimes
from aosim.optics.fourier import FourierGrid

#: Writes paths [m] into an array [frame, realization, y, padded x], from a given frame on.
Render = Callable[[int, Array], None]


class Entrance:
    """A source of `realizations` wavefronts, in blocks of about `block_frames` frames."""

    def __init__(
        self,
        render: Render,
        grid: FourierGrid,
        realizations: int,
        block_frames: int,
        times: StageTimes,
    ) -> None:
        self._render, self._grid, self._times = render, grid, times
        device, pixels = grid.device, grid.pupil.pixels
        chunk = min(block_frames, device.chunk_frames(realizations * pixels**2))
        self._images = device.zeros(chunk, realizations, pixels, round_up(pixels))
        self._parts = device.empty(chunk, realizations, *grid.pupil.parts_shape)

    def block(self, frames: range, wanted: Iterable[range]) -> Turbulence:
        """The next frames, with pixels for the `wanted` ones."""
        empty, (chunk, *frame_shape) = self._grid.device.empty, self._parts.shape
        fourier = empty(len(frames), frame_shape[0], self._grid.size)
        spans = {span for span in wanted if span}
        kept = {s: empty(len(s), *frame_shape) for s in ({frames} if frames in spans else spans)}
        for start in frames[::chunk]:
            count = min(chunk, frames.stop - start)
            images, parts = self._images[:count], self._parts[:count]
            with self._times("atmosphere"):
                self._render(start, images)
            with self._times("Fourier analysis"):
                self._grid.pupil.fold(images, parts)
                self._grid.analyse(parts, fourier[start - frames.start :][:count])
                for span, store in kept.items():
                    if here := every(
                        range(start, min(start + count, span.stop)), span.step, span[0]
                    ):
                        chosen = parts[here.start - start : here.stop - start : here.step]
                        store[span.index(here.start) :][: len(here)] = chosen
        return Turbulence(frames, fourier, kept)
