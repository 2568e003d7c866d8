"""Counts the frames that a campaign's tasks have done."""

import time

from aosim.scenario import arguments


class FrameCounter:
    """The sum of all tasks' frames, which it tells to `progress`.

    `done` of the `total` were done before.
    """

    def __init__(self, total: int, done: int, progress: arguments.Progress | None) -> None:
        self._total = total
        self._done = done
        self._progress = progress
        self._earlier = done
        self._start = 0.0
        self._running: dict[int, int] = {}

    def report(self, task: int, resumed: int, done: int) -> None:
        """Note that a task has `done` frames, of which it `resumed` some from a checkpoint."""
        self._start = self._start or time.perf_counter()
        if task not in self._running:
            self._earlier += resumed
        last = self._running.get(task, 0)
        self._running[task] = max(last, done)  # a lost worker's task goes back to its checkpoint
        self._done += self._running[task] - last
        if self._progress is not None:
            self._progress(self._done, self._total)

    def finish(self, task: int, frames: int) -> None:
        """Note that a task has done all its `frames`."""
        if self._running.get(task) != frames:
            self.report(task, 0, frames)
        del self._running[task]

    def frames_per_second(self) -> float:
        """The rate since the first task began to step, of the frames that were not resumed."""
        if not self._start:  # all its tasks were finished earlier
            return 0.0
        return (self._done - self._earlier) / (time.perf_counter() - self._start)
