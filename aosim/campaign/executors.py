"""What runs the tasks: this process, or the workers of a cluster."""

import contextlib
import functools
import importlib.util
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Protocol

from threadpoolctl import threadpool_limits

from aosim.backends.device import Device
from aosim.campaign import planning, side_by_side
from aosim.campaign.devices import choose_device, may_be_gpu
from aosim.campaign.progress import FrameCounter
from aosim.campaign.tasks import Outcome, Task, TaskRunner
from aosim.errors import InputError
from aosim.scenario import arguments
from aosim.system import room


class TaskExecutor(Protocol):
    """What runs a campaign's tasks: this process, or the workers of a Dask cluster."""

    kind: str  #: of the device
    name: str
    local_processes: int  #: that run tasks in this machine's memory

    def free_memory(self) -> int:
        """Bytes of the device that one task may use."""

    def outcomes(
        self, tasks: Iterable[Task], counter: FrameCounter
    ) -> Generator[tuple[Task, Outcome], None, None]:
        """Run the tasks, and yield each with its outcome in their own order."""


class _ThisProcess:
    local_processes = 1

    def __init__(self, device: Device, cores: int, demand: planning.Demand) -> None:
        self._device = device
        self._cores = cores
        self._demand = demand
        self.kind = device.kind
        self.name = device.name
        self.free_memory: Callable[[], int] = device.free_memory

    def outcomes(
        self, tasks: Iterable[Task], counter: FrameCounter
    ) -> Generator[tuple[Task, Outcome], None, None]:
        count = self._demand.tasks
        together = 1
        if self.kind == "cpu":
            needed = self._demand.task_bytes("cpu")
            together = side_by_side.tasks_at_once(count, self._cores, needed, self.free_memory())
        runner = TaskRunner(self._device, self._cores, together)
        if together > 1:
            yield from side_by_side.outcomes(runner, tasks, counter, count, together, self._cores)
            return
        for number, task in enumerate(tasks):
            yield task, runner.run(task, functools.partial(counter.report, number))
            counter.finish(number, task.frames)


@contextlib.contextmanager
def open_executor(
    device: str,
    threads: int | None,
    workers: int | None,
    scheduler: str | None,
    demand: planning.Demand,
) -> Iterator[TaskExecutor]:
    """An executor: this process, `workers` new ones, or those of a Dask `scheduler`'s address.

    No more workers start than the `demand` has tasks.
    """
    cores = arguments.thread_count(threads)
    if workers is not None and scheduler is not None:
        raise InputError("workers: cannot be given with scheduler, which has its own. Keep one.")
    if workers is not None and workers < 1:
        raise InputError(f"workers: {workers} is too few. Give 1 or more.")
    # Our own threads use the cores, and one BLAS thread makes the basis the same on any count.
    with threadpool_limits(1, "blas"):
        if workers is None and scheduler is None:
            chosen = choose_device(device)
            with chosen.activate():
                yield _ThisProcess(chosen, cores, demand)
            return
        if importlib.util.find_spec("distributed") is None:
            raise InputError(
                'A cluster needs Dask. In aosim\'s folder, run pip install ".[cluster]".'
            )
        from aosim.campaign.cluster import connect

        if workers is not None:  # before any starts, because starting takes memory too
            workers = min(workers, demand.tasks)
            kind = "gpu" if may_be_gpu(device) else "cpu"
            room.require_memory(demand.source, workers * demand.task_bytes(kind), workers)
        with connect(device, threads, workers, scheduler) as executor:
            if scheduler is not None:
                executor.require_memory(demand)
            yield executor
