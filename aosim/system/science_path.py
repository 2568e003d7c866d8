"""The science path: from what the mirror leaves of the turbulence to the image."""

from collections.abc import Callable, Iterator, Sequence

from aosim.loop.stages import Block, Turbulence
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.photometry import collected_light
from aosim.optics.science.aberrations import Aberrations
from aosim.optics.science.band_camera import Band
from aosim.optics.science.camera import Images
from aosim.support.arrays import Array


def _at_camera(turbulence: Turbulence) -> tuple[Sequence[Turbulence], Sequence[Turbulence]]:
    """The camera's paths and log amplitudes, at each wavelength that is drawn."""
    paths = turbulence.at_camera or (turbulence,)
    return paths, [x.amplitude for x in turbulence.at_camera if x.amplitude is not None]


class SciencePath:
    """The light's path from the mirror to the image, for `cases` that share a camera.

    The residual passes any `spatial_filter`, gains the non-common-path aberrations (NCPA), and is
    imaged through the coronagraph. Results are [frame, case, realization, ...].
    """

    def __init__(
        self,
        cases: slice,
        mirror: DeformableMirror,
        spatial_filter: bool,
        aberrations: Aberrations | None,
        dimming: Callable[[range], Array],
        camera: Band,
        pixel_camera: Band | None,
    ) -> None:
        self.cases = cases
        self.mirror = mirror
        self.device = mirror.grid.device
        self.spatial_filter = spatial_filter
        self._aberrations = aberrations
        self.dimming = dimming
        self.camera = camera
        self.pixel_camera = pixel_camera or camera

    def surfaces(self, block: Block, frames: range) -> Array | None:
        """The mirror's shapes, if the camera needs them. Many frames at once are far cheaper."""
        return None if self.spatial_filter else self.mirror.surface(self.drives(block, frames))

    def waves(self, block: Block, frames: range, surfaces: Array | None = None) -> Array:
        """The Fourier vectors of the mirror's shapes, from their `surfaces` if given."""
        if block.mirror_fourier is not None:
            return block.mirror_fourier[block.turbulence.rows(frames), self.cases]
        return self.mirror.waves(self.drives(block, frames), surfaces)

    def residual_waves(self, turbulence: Turbulence, frames: range, waves: Array) -> Array:
        """The Fourier vectors of what the mirror's `waves` leave of some turbulence."""
        out = self.device.empty(*waves.shape)
        return self.device.xp.subtract(
            turbulence.fourier[turbulence.rows(frames), None], waves, out=out
        )

    def drives(self, block: Block, frames: range) -> Array:
        """A copy of what the mirror makes its shape from, in those frames."""
        return block.drive[block.turbulence.rows(frames), self.cases].copy()

    def residual_opd(self, turbulence: Array, drives: Array) -> Array:
        """The `turbulence` [frame, realization, ...] less the mirror, in folded form [m]."""
        opd = self.mirror.surface(drives)
        self.device.xp.subtract(turbulence[:, None], opd, out=opd)
        return opd

    def residual(self, block: Block, frames: range) -> Array:
        """The folded true residual OPD [m] towards the target, at the camera's wavelength."""
        turbulence = block.turbulence.towards_target.opd(frames)
        return self.residual_opd(turbulence, self.drives(block, frames))

    def incoming(self, block: Block, frames: range) -> tuple[Array, Array]:
        """Copies [wavelength, frame, 1, realization, ...] of the camera's paths and amplitudes.

        The paths have its own aberrations.
        """
        paths, amplitudes = _at_camera(block.turbulence)
        views = [x.opd(frames)[:, None] for x in (*paths, *amplitudes)]
        both = self.device.empty(len(views), *views[0].shape)
        aberrations = None if self._aberrations is None else self._aberrations(frames)[:, None]
        for index, view in enumerate(views):
            if aberrations is not None and index < len(paths):
                self.device.xp.add(view, aberrations, out=both[index])
            else:
                both[index] = view
        return both[: len(paths)], both[len(paths) :]

    def strehl(self, paths: Array, amplitudes: Array, drives: Array, dimming: Array) -> Array:
        """The Strehl ratio of the true residual, from what is `incoming` and its `dimming`."""
        images = self.camera.allocate(drives.shape[:3])
        self.camera.expose(paths - self.mirror.surface(drives), amplitudes, images)
        return images.peak * dimming

    def _filtered(self, vectors: Sequence[Array], rows: slice, shape: tuple[int, ...]) -> Array:
        grid = self.mirror.grid
        opd = self.device.empty(len(vectors), *shape, *grid.pupil.folded_shape)
        for at_wavelength, out in zip(vectors, opd, strict=True):
            grid.low_pass(at_wavelength[rows], out)
        return opd

    def images(
        self,
        block: Block,
        frames: range,
        camera: Band,
        with_field: bool = False,
        waves: Array | None = None,
        surfaces: Array | None = None,
    ) -> Images:
        """The frames of one of its cameras. Pass the mirror's `waves` and `surfaces` if at hand."""
        cases, runs = block.command[:, self.cases].shape[1:3]
        images = camera.allocate((len(frames), cases, runs), with_field)
        # Twice what stays in the cache, since the calls for each chunk cost more than that gains.
        step = self.device.chunk_frames(cases * runs * self.mirror.grid.pupil.pixels**2 // 2)
        chunks = [slice(start, start + step) for start in range(0, len(frames), step)]
        if self.spatial_filter:
            wavefronts = self._filtered_wavefronts(block, frames, chunks, waves)
        else:
            wavefronts = self._whole_wavefronts(block, frames, chunks, surfaces)
        for rows, (residual, amplitude) in zip(chunks, wavefronts, strict=True):
            camera.expose(residual, amplitude, Images(*(array[rows] for array in images)))
        if not self.spatial_filter:  # or the filter has removed what would dim them
            images.dim(self.dimming(frames))
        twinkling = block.turbulence.towards_target.amplitude
        if twinkling is not None and twinkling.mean is not None:
            means = twinkling.mean[block.turbulence.rows(frames), None]
            images.dim(collected_light(means, camera.wavelength))
        return images

    def _whole_wavefronts(
        self, block: Block, frames: range, chunks: Sequence[slice], surfaces: Array | None
    ) -> Iterator[tuple[Array, Array]]:
        """The residual paths and the log amplitudes at the camera, for each chunk of frames."""
        if surfaces is None:
            surfaces = self.mirror.surface(self.drives(block, frames))
        for rows in chunks:
            incoming, amplitude = self.incoming(block, frames[rows])
            if incoming.shape[1:] == surfaces[rows].shape:  # a new array would leave the cache
                incoming -= surfaces[rows]
                yield incoming, amplitude
            else:
                yield incoming - surfaces[rows], amplitude

    def _filtered_wavefronts(
        self, block: Block, frames: range, chunks: Sequence[slice], waves: Array | None
    ) -> Iterator[tuple[Array, Array]]:
        """The residual paths and the log amplitudes behind the spatial filter, for each chunk."""
        if waves is None:
            waves = self.waves(block, frames)
        cases, runs = waves.shape[1:3]
        paths, amplitudes = _at_camera(block.turbulence)
        in_block = block.turbulence.rows(frames)
        path_vectors = [self.residual_waves(path, frames, waves) for path in paths]
        amplitude_vectors = [
            self.device.xp.ascontiguousarray(x.fourier[in_block]) for x in amplitudes
        ]
        for rows in chunks:
            count = len(frames[rows])
            residual = self._filtered(path_vectors, rows, (count, cases, runs))
            if self._aberrations is not None:
                residual += self._aberrations(frames[rows])[:, None]
            yield residual, self._filtered(amplitude_vectors, rows, (count, 1, runs))
