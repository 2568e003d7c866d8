"""The telescope's entrance: turns the atmosphere's frames into blocks of turbulence."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from aosim.loop.stages import Turbulence, every
from aosim.loop.timing import StageTimes
from aosim.optics.fourier import FourierGrid
from aosim.support.arrays import Array, padded, round_up

LEAST_CHUNK = 16  # frames that are drawn together, to share one reading of the layers


class Render(Protocol):
    """What draws the sky."""

    def __call__(self, start: int, /, *outs: Array) -> None:
        """Write frames from `start` on into each view's [frame, realization, y, padded x], in m."""


class Wavefront(NamedTuple):
    """The numbers of the views that hold a wavefront's path and any log amplitude."""

    path: int = 0
    amplitude: int | None = None
    is_filtered: bool = True  #: whether their Fourier vectors are needed


class Entrance:
    """A source of `realizations` wavefronts, in blocks of about `block_frames` frames.

    The first of the `wavefronts` is the sensor's, and any others are the camera's. With
    `for_spectra`, the sensor's path has its Fourier vectors even if no filter needs them.
    """

    def __init__(
        self,
        render: Render,
        grid: FourierGrid,
        realizations: int,
        block_frames: int,
        times: StageTimes,
        wavefronts: Sequence[Wavefront] = (Wavefront(),),
        for_spectra: bool = True,
    ) -> None:
        self._render = render
        self._grid = grid
        self._times = times
        self._wavefronts = wavefronts
        views = 1 + max(max(x.path, x.amplitude or 0) for x in wavefronts)
        self._analysed = {view for x in wavefronts if x.is_filtered for view in x[:2]}
        if for_spectra:
            self._analysed.add(0)
        self._amplitudes = {x.amplitude for x in wavefronts}
        device = grid.device
        pixels = grid.pupil.pixels
        self._weight = device.upload(padded(grid.pupil.mask / grid.pupil.area).ravel())
        chunk = min(block_frames, max(LEAST_CHUNK, device.chunk_frames(realizations * pixels**2)))
        self._images = device.zeros(views, chunk, realizations, pixels, round_up(pixels))
        self._folded = device.empty(chunk, realizations, *grid.pupil.folded_shape)

    def _allocate(self, view: int, frames: range, spans: Iterable[range]) -> Turbulence:
        empty = self._grid.device.empty
        frame_shape = self._folded.shape[1:]
        analysed_frames = len(frames) if view in self._analysed else 0
        fourier = empty(analysed_frames, frame_shape[0], self._grid.size)
        kept = {span: empty(len(span), *frame_shape) for span in spans}
        mean = empty(len(frames), frame_shape[0]) if view in self._amplitudes else None
        return Turbulence(frames, fourier, kept, mean=mean)

    def _take(self, images: Array, start: int, out: Turbulence) -> None:
        rows = out.rows(range(start, start + len(images)))
        is_whole = out.frames in out.kept
        opd = out.kept[out.frames][rows] if is_whole else self._folded[: len(images)]
        self._grid.pupil.fold(images, opd)
        if out.mean is not None:
            # A plain sum, which unlike a matrix product rounds alike in any size of block.
            out.mean[rows] = (images.reshape(*opd.shape[:2], -1) * self._weight).sum(axis=2)
        if len(out.fourier):
            self._grid.analyse(opd, out.fourier[rows])
        if is_whole:
            return
        for span, store in out.kept.items():
            here = every(range(start, min(start + len(opd), span.stop)), span.step, span[0])
            if here:
                chosen = opd[here.start - start : here.stop - start : here.step]
                store[span.index(here.start) :][: len(here)] = chosen

    def block(self, frames: range, wanted: Iterable[range]) -> Turbulence:
        """The next frames, with pixels for the `wanted` ones."""
        spans = {span for span in wanted if span}
        chunk = len(self._folded)
        spans = {frames} if frames in spans else spans
        views = [self._allocate(view, frames, spans) for view in range(len(self._images))]
        for start in frames[::chunk]:
            images = self._images[:, : min(chunk, frames.stop - start)]
            with self._times("atmosphere"):
                self._render(start, *images)
            with self._times("Fourier analysis"):
                for view_images, view in zip(images, views, strict=True):
                    self._take(view_images, start, view)
        sensed, *imaged = (
            dataclasses.replace(views[path], amplitude=views[amplitude] if amplitude else None)
            for path, amplitude, _ in self._wavefronts
        )
        return dataclasses.replace(sensed, at_camera=tuple(imaged))
