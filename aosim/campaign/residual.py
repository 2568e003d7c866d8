"""What is left of the turbulence after one loop's mirror, in the forms that observers need."""

import numpy as np

from aosim.arrays import Array, empty
from aosim.loop.stages import Block, Turbulence
from aosim.optics.camera import Camera, Images
from aosim.optics.entrance import chunk_frames
from aosim.optics.mirror import FourierMirror


def every(frames: range, stride: int, first: int = 0) -> range:
    """Those of `frames` that are among first, first + stride, ..."""
    start = max(frames.start, first)
    return range(start + (first - start) % stride, frames.stop, stride)


def rows(block: Block, frames: range) -> slice:
    """Where `frames` are in a block's arrays."""
    start = block.turbulence.frames.start
    return slice(frames.start - start, frames.stop - start, frames.step)


def turbulence_parts(turbulence: Turbulence, frames: range) -> Array:
    """Folded images of frames that were asked for in `pixel_frames`."""
    return turbulence.parts[turbulence.kept.searchsorted(frames)]


class Residual:
    """The residual of loop number `loop`, and its science image with or without the filter."""

    def __init__(
        self, loop: int, mirror: FourierMirror, camera: Camera, spatial_filter: bool
    ) -> None:
        self.loop, self.mirror, self.camera = loop, mirror, camera
        self.spatial_filter = spatial_filter
        pupil = mirror.grid.pupil
        self._filtered = empty(max(1, chunk_frames(pupil.pixels) // 2), *pupil.parts_shape)

    def fourier(self, block: Block, frames: range) -> Array:
        """Fourier vectors of the true residual."""
        where = rows(block, frames)
        out = empty(len(frames), self.mirror.fourier_size)
        np.subtract(
            block.turbulence.fourier[where], block.mirror_fourier[where, self.loop], out=out
        )
        return out

    def commands(self, block: Block, frames: range) -> Array:
        return np.ascontiguousarray(block.command[rows(block, frames), self.loop])

    def parts(self, block: Block, frames: range) -> Array:
        """The true residual as folded images."""
        parts = self.mirror.shape(self.commands(block, frames))
        return np.subtract(turbulence_parts(block.turbulence, frames), parts, out=parts)

    def images(
        self, block: Block, frames: range, with_field: bool = False, fourier: Array | None = None
    ) -> Images:
        """The science frames. Pass `fourier` if it is already at hand."""
        images = self.camera.allocate(len(frames), with_field)
        if not self.spatial_filter:
            return self.camera.expose(self.parts(block, frames), images)
        vectors = self.fourier(block, frames) if fourier is None else fourier
        for start in range(0, len(frames), len(self._filtered)):
            chunk = slice(start, start + len(self._filtered))
            parts = self.mirror.grid.low_pass(vectors[chunk], self._filtered[: len(vectors[chunk])])
            self.camera.expose(parts, Images(*(array[chunk] for array in images)))
        return images
