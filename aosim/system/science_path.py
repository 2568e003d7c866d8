"""The science path: from what the mirror leaves of the turbulence to the image."""

from collections.abc import Callable

from aosim.arrays import Array
from aosim.loop.stages import Block
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.science.aberrations import Aberrations
from aosim.optics.science.camera import Camera, Images


class SciencePath:
    """The light's path from the mirror to the image, for `cases` that share a camera.

    The residual passes any `spatial_filter`, gains the non-common-path aberrations (NCPA), and is
    imaged through the coronagraph.

    Results are [frame, case, realization, ...].
    """

    def __init__(
        self,
        cases: slice,
        mirror: DeformableMirror,
        spatial_filter: bool,
        aberrations: Aberrations | None,
        dimming: Callable[[range], Array],
        camera: Camera,
        pixel_camera: Camera | None,
    ) -> None:
        self.cases, self.mirror, self.device = cases, mirror, mirror.grid.device
        self.spatial_filter, self._aberrations, self.dimming = spatial_filter, aberrations, dimming
        self.camera, self.pixel_camera = camera, pixel_camera or camera

    def fourier(self, block: Block, frames: range) -> Array:
        """Fourier vectors of the true residual."""
        rows = block.turbulence.rows(frames)
        mirror = block.mirror_fourier[rows, self.cases]
        out = self.device.empty(*mirror.shape)
        self.device.xp.subtract(block.turbulence.fourier[rows, None], mirror, out=out)
        return out

    def drives(self, block: Block, frames: range) -> Array:
        """A copy of what the mirror makes its shape from, in those frames."""
        return block.drive[block.turbulence.rows(frames), self.cases].copy()

    def incoming(self, block: Block, frames: range) -> Array:
        """The turbulence's parts as the camera has them, with its own aberrations."""
        parts = block.turbulence.parts(frames)
        return parts if self._aberrations is None else parts + self._aberrations(frames)

    def parts(self, turbulence: Array, drives: Array) -> Array:
        """The true residual as folded images, from the turbulence's."""
        parts = self.mirror.surface(drives)
        self.device.xp.subtract(turbulence[:, None], parts, out=parts)
        return parts

    def strehl(self, turbulence: Array, drives: Array, dimming: Array) -> Array:
        """The Strehl ratio of the true residual, from the `incoming` parts and their `dimming`."""
        return self.camera.expose(self.parts(turbulence, drives)).peak * dimming

    def images(
        self,
        block: Block,
        frames: range,
        camera: Camera,
        with_field: bool = False,
        fourier: Array | None = None,
    ) -> Images:
        """The frames of one of its cameras. Pass `fourier` if it is already at hand."""
        grid = self.mirror.grid
        if not self.spatial_filter:  # or the filter has removed what would dim them
            parts = self.parts(self.incoming(block, frames), self.drives(block, frames))
            images = camera.expose(parts, camera.allocate(parts.shape[:3], with_field))
            dimming = self.dimming(frames)
            images.peak[...] *= dimming
            images.intensity[...] *= dimming[..., None, None]
            if with_field:
                images.field[...] *= dimming[..., None, None] ** 0.5
            return images
        vectors = self.fourier(block, frames) if fourier is None else fourier
        images = camera.allocate(vectors.shape[:3], with_field)
        _, cases, runs, _ = vectors.shape
        step = min(len(frames), self.device.chunk_frames(2 * cases * runs * grid.pupil.pixels**2))
        filtered = self.device.empty(step, cases, runs, *grid.pupil.parts_shape)
        for start in range(0, len(frames), step):
            chunk = slice(start, start + step)
            parts = filtered[: len(frames) - start]
            grid.low_pass(vectors[chunk], parts)
            if self._aberrations is not None:
                parts += self._aberrations(frames[chunk])[:, None]
            camera.expose(parts, Images(*(array[chunk] for array in images)))
        return images
