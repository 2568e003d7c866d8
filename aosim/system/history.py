"""The observer that follows the contrast through a whole run, while a controller learns."""

import numpy as np

from aosim.loop.stages import Block, every
from aosim.scenario.cases import CaseSpec
from aosim.support.arrays import Array
from aosim.system.science_path import SciencePath

_BINS = 64
_SAMPLES = 32  # at most so many go into each bin
_SHORTEST_STRIDE = 11


def sampled_frames(case: CaseSpec) -> range:
    """The frames that are imaged for it. They fill whole bins."""
    frames = case.frames
    sampled = range(0, frames, max(_SHORTEST_STRIDE, frames // (_BINS * _SAMPLES)) | 1)
    return sampled[: len(sampled) // _BINS * _BINS or None]


def binned(case: CaseSpec, samples: Array) -> tuple[Array, Array]:
    """The times [s] of the bins, and the mean of the `samples` in each."""
    times = np.array(sampled_frames(case)) / case.instrument.stage.rate
    count = min(_BINS, len(times))
    return times.reshape(count, -1).mean(axis=1), samples.reshape(count, -1).mean(axis=1)


class ContrastHistory:
    """The observer that samples the dark hole's mean contrast in the cases of a `path`."""

    SAVED = ("_samples",)

    def __init__(self, path: SciencePath, case: CaseSpec) -> None:
        self.path = path
        self._frames = sampled_frames(case)
        hole = case.instrument.dark_hole()
        self._weights = path.device.upload((hole / hole.sum()).astype(np.float32))
        self._samples = path.device.zeros(len(self._frames), path.cases.stop - path.cases.start, 2)

    def _chosen(self, frames: range) -> range:
        return every(range(frames.start, min(frames.stop, self._frames.stop)), self._frames.step)

    def pixel_frames(self, frames: range) -> list[range]:
        """The frames, among `frames`, for which it will need the turbulence as pixels."""
        return [] if self.path.spatial_filter else [self._chosen(frames)]

    def observe(self, block: Block) -> None:
        """Take the next finished block."""
        frames = self._chosen(block.turbulence.frames)
        if frames:
            images = self.path.images(block, frames, self.path.camera)
            samples = self._samples[self._frames.index(frames.start) :][: len(frames)]
            samples[..., 0] = (images.intensity * self._weights).sum(axis=(2, 3, 4))
            samples[..., 1] = images.peak.sum(axis=2)

    def flush(self) -> None:
        """Finish all that is pending, for a checkpoint or for the end."""

    def finish(self) -> list[Array]:
        """Each case's light in the dark hole and its peak [2, sample], summed over realizations."""
        return list(self.path.device.fetch(self._samples).astype(float).transpose(1, 2, 0))
