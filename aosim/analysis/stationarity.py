"""Tells whether series keep their mean and their variance from start to end."""

from collections.abc import Iterator

import numpy as np

from aosim.support.arrays import Array

_PARTS = 8


class Parts:
    """The moments of each eighth of `series` series of `frames` frames."""

    def __init__(self, series: int, frames: int) -> None:
        self._frames = frames
        self._sums = np.zeros((3, _PARTS, series))
        self._offset: Array | None = None

    def add(self, first_frame: int, samples: Array, present: Array) -> None:
        """Take `samples` [frame, series], which count only where they are `present`."""
        if self._offset is None:
            self._offset = samples[0].copy()
        values = (samples - self._offset) * present
        parts = (first_frame + np.arange(len(samples))) * _PARTS // self._frames
        for part in np.unique(parts):
            rows = slice(*np.searchsorted(parts, [part, part + 1]))
            in_part = values[rows]
            self._sums[:, part] += present[rows].sum(0), in_part.sum(0), (in_part * in_part).sum(0)

    def warnings(self, lifetime_frames: Array) -> Iterator[str]:
        """The warnings of a drifting mean or variance, beyond what series of these lifetimes
        [frames] show by chance.
        """
        counts, sums, squares = self._sums
        used = (counts.min(axis=0) >= 8) & (lifetime_frames > 0)
        means = sums[:, used] / counts[:, used]
        variances = squares[:, used] / counts[:, used] - means**2
        varying = variances.min(axis=0) > 0
        if not varying.any():
            return
        means = means[:, varying]
        variances = variances[:, varying]
        length = counts[:, used][:, varying].mean()
        # Neighbouring pixels share their speckles, so sixteen count as one.
        independent = max(1, int(varying.sum()) / 16)
        # A jump inflates the lifetimes, but not the median step between parts.
        stepped = np.median(np.diff(means, axis=0) ** 2 / (variances[1:] + variances[:-1])) / 0.455
        chance = np.sqrt(max(1, min(np.median(lifetime_frames[used]), stepped * length)) / length)

        # A drift inflates the lifetime itself, so it is held against the steps between parts.
        spread = means.var(axis=0, ddof=1)
        steps = np.mean(np.diff(means, axis=0) ** 2, axis=0) / 2
        smoothness = np.median(np.log(np.maximum(spread, 1e-300) / np.maximum(steps, 1e-300)))
        share = np.median(spread / variances.mean(axis=0))
        if smoothness > 0.35 + 1.2 / np.sqrt(independent):
            yield (
                f"The series is not stationary: the mean of a typical pixel drifts by "
                f"{np.sqrt(share):.2g} of its rms. That lengthens the lifetimes. Analyse a steady "
                "stretch, or take the drift out."
            )
        levels = np.median(np.log(variances / variances.mean(axis=0)), axis=1)
        if np.ptp(levels) > max(np.log(1.5), 12 * chance / np.sqrt(independent)):
            yield (
                f"The series is not stationary: its variance changes by a factor of "
                f"{np.exp(np.ptp(levels)):.2g} from one eighth of it to another. The lifetimes are "
                "weighted to its worst part. Analyse each steady stretch by itself."
            )
