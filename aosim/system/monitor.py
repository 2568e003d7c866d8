"""The observer that follows each loop's residual through time."""

import math

import numpy as np

from aosim.loop.stages import Block, every
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.propagation import pupil_coordinates
from aosim.support.arrays import Array
from aosim.system.health import History
from aosim.system.loops import Loops

_MOST_SAMPLES = 1024
_SHORTEST_STRIDE = 7


def _piston_rows(petals: Array) -> Array:
    """The matrices [2, part, pixel] whose products with a path have its variance between `petals`.

    The first is of the parts' plain means. The second fits a common tilt along with them.
    """
    shares = petals.reshape(len(petals), -1)
    axis = pupil_coordinates(petals.shape[1])
    areas = shares.sum(axis=1, keepdims=True)
    means = shares / areas
    plane = np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    centres = means @ plane.T
    within = plane * shares.sum(axis=0) - centres.T @ shares
    rows = np.array([means, means - centres @ np.linalg.solve(within @ plane.T, within)])
    weights = areas / areas.sum()
    return np.sqrt(weights) * (rows - (weights * rows).sum(axis=1, keepdims=True))


class LoopMonitor:
    """The observer that samples the `History` of each of some loops, in their analysed frames."""

    SAVED = ("_samples",)

    def __init__(self, mirror: DeformableMirror, loops: Loops) -> None:
        self._mirror = mirror
        self._device = mirror.grid.device
        self._rate = loops.nominal.stage.rate
        analysed = loops.cases[0].analysed_frames
        shortest = min(_SHORTEST_STRIDE, len(analysed) // 16)
        odd_stride = max(shortest, math.ceil(len(analysed) / _MOST_SAMPLES)) | 1
        self._frames = analysed[::odd_stride]
        # A residual of 0 marks a sample that was not taken.
        self._samples = self._device.zeros(
            len(History._fields) - 1, len(self._frames), *loops.shape
        )
        self._pistons = None
        petals = loops.nominal.pupil.petals()
        if len(petals) > 1:
            rows = _piston_rows(petals).reshape(2 * len(petals), -1)
            self._pistons = self._device.upload(rows.T.astype(np.float32))

    def pixel_frames(self, frames: range) -> list[range]:
        """The frames, among `frames`, for which it will need the turbulence as pixels."""
        within = range(frames.start, min(frames.stop, self._frames.stop))
        return [every(within, self._frames.step, self._frames.start)]

    def observe(self, block: Block) -> None:
        """Take the next finished block."""
        turbulence = block.turbulence
        mirror = self._mirror
        pupil = self._mirror.grid.pupil
        (frames,) = self.pixel_frames(turbulence.frames)
        xp = self._device.xp
        if not frames:
            return
        first = self._frames.index(frames.start)
        rows = turbulence.rows(frames)
        residual, fitting, clipped, petals, steps = self._samples[:, first : first + len(frames)]
        sky = xp.ascontiguousarray(turbulence.opd(frames))
        with np.errstate(all="ignore"):  # a loop that diverges is the guard's to report
            left = sky[:, None] - mirror.surface(block.drive[rows].copy())
            residual[...] = pupil.mean_square(left) + np.float32(1e-30)
            fitting[...] = pupil.mean_square(sky - mirror.shape(mirror.coefficients(sky)))[:, None]
            if block.excess is not None:
                clipped[...] = (block.excess[1:][rows] ** 2).sum(axis=-1)
            if self._pistons is not None:
                pistons = pupil.unfold(left).reshape(-1, len(self._pistons)) @ self._pistons
                both = (pistons * pistons).reshape(*petals.shape, 2, -1).sum(axis=-1)
                petals[...] = both[..., 0]
                steps[...] = both[..., 1]

    def flush(self) -> None:
        """Finish all that is pending, for a checkpoint or for the end."""

    def histories(self) -> list[list[History]]:
        """Each case's history in each realization, on the host."""
        samples = self._device.fetch(self._samples).astype(float).transpose(2, 3, 0, 1)
        times = np.array(self._frames) / self._rate
        return [[History(times[x[0] > 0], *x[:, x[0] > 0]) for x in case] for case in samples]
