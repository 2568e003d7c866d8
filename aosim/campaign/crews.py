"""Who runs the tasks: this process, or the workers of a cluster."""

import contextlib
import functools
import importlib.util
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from threadpoolctl import threadpool_limits

from aosim.campaign import requests
from aosim.campaign.devices import choose_device
from aosim.campaign.tasks import Outcome, Task, Workshop
from aosim.errors import InputError


class Meter:
    """Adds up the tasks' frames for `progress`. `done` of the `total` were done before."""

    def __init__(self, total: int, done: int, progress: requests.Progress | None) -> None:
        self._total, self._done, self._progress = total, done, progress
        self._earlier, self._start = done, 0.0
        self._running: dict[int, int] = {}

    def report(self, task: int, resumed: int, done: int) -> None:
        self._start = self._start or time.perf_counter()
        if task not in self._running:
            self._earlier += resumed
        last = self._running.get(task, 0)
        self._running[task] = max(last, done)  # a lost worker's task goes back to its checkpoint
        self._done += self._running[task] - last
        if self._progress is not None:
            self._progress(self._done, self._total)

    def finish(self, task: int, frames: int) -> None:
        if self._running.get(task) != frames:
            self.report(task, 0, frames)
        del self._running[task]

    def frames_per_second(self) -> float:
        """Since the first task began to step, of the frames that were not resumed."""
        return (self._done - self._earlier) / (time.perf_counter() - self._start)


class Crew(Protocol):
    kind: str  #: of the device
    name: str
    local_processes: int  #: that run tasks in this machine's memory

    def free_memory(self) -> int:
        """Bytes of the device that one task may use."""

    def outcomes(self, tasks: Iterable[Task], meter: Meter) -> Iterator[tuple[Task, Outcome]]:
        """In the order of the tasks."""


class _ThisProcess:
    local_processes = 1

    def __init__(self, workshop: Workshop) -> None:
        self._workshop = workshop
        self.kind, self.name = workshop.device.kind, workshop.device.name
        self.free_memory: Callable[[], int] = workshop.device.free_memory

    def outcomes(self, tasks: Iterable[Task], meter: Meter) -> Iterator[tuple[Task, Outcome]]:
        for number, task in enumerate(tasks):
            yield task, self._workshop.run(task, functools.partial(meter.report, number))
            meter.finish(number, task.frames)


@contextlib.contextmanager
def hire(
    device: str, threads: int | None, workers: int | None, scheduler: str | None
) -> Iterator[Crew]:
    """This process, `workers` new ones, or those of the Dask `scheduler` at that address."""
    cores = requests.thread_count(threads)
    if workers is not None and scheduler is not None:
        raise InputError("workers: cannot be given with scheduler, which has its own. Keep one.")
    if workers is not None and workers < 1:
        raise InputError(f"workers: {workers} is too few. Give 1 or more.")
    # Our own threads use the cores, and one BLAS thread makes the basis the same on any count.
    with threadpool_limits(1, "blas"):
        if workers is None and scheduler is None:
            chosen = choose_device(device)
            with chosen.activate():
                yield _ThisProcess(Workshop(chosen, cores))
            return
        if importlib.util.find_spec("distributed") is None:
            raise InputError(
                'A cluster needs Dask. In aosim\'s folder, run pip install ".[cluster]".'
            )
        from aosim.campaign.cluster import connect

        with connect(device, threads, workers, scheduler) as crew:
            yield crew


def announce(crew: Crew) -> None:
    logging.getLogger("aosim").info("Device: %s (%s)", crew.kind, crew.name)
