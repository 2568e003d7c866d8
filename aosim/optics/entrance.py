"""The telescope's entrance: turns the atmosphere's frames into blocks of turbulence."""

from collections.abc import Callable

from aosim.arrays import Array, empty, round_up, zeros
from aosim.loop.stages import Turbulence
from aosim.loop.timing import StageTimes
from aosim.optics.fourier import FourierGrid

_CHUNK_PIXELS = 1 << 18  # pixels handled at once, so that they stay in the cache


def chunk_frames(pixels: int) -> int:
    """How many frames of a pupil `pixels` across to carry through the stages together."""
    return max(1, min(128, _CHUNK_PIXELS // pixels**2))


class Entrance:
    """`render(start, out)` writes paths [m] into `out` [frame, y, padded x] from a frame on."""

    def __init__(
        self, render: Callable[[int, Array], None], grid: FourierGrid, times: StageTimes
    ) -> None:
        self._render, self._grid, self._times = render, grid, times
        pupil = grid.pupil
        self._images = zeros(chunk_frames(pupil.pixels), pupil.pixels, round_up(pupil.pixels))
        self._parts = empty(len(self._images), *pupil.parts_shape)

    def block(self, frames: range, kept: Array) -> Turbulence:
        fourier = empty(len(frames), self._grid.size)
        kept_parts = empty(len(kept), *self._parts.shape[1:])
        for start in frames[:: len(self._images)]:
            count = min(len(self._images), frames.stop - start)
            images, parts = self._images[:count], self._parts[:count]
            with self._times("atmosphere"):
                self._render(start, images)
            with self._times("Fourier analysis"):
                self._grid.pupil.fold(images, parts)
                self._grid.analyse(parts, fourier[start - frames.start :][:count])
                first, last = kept.searchsorted([start, start + count])
                parts.take(kept[first:last] - start, 0, kept_parts[first:last], "clip")
        return Turbulence(frames, fourier, kept, kept_parts)
