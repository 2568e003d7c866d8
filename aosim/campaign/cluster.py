"""Runs tasks on the workers of a Dask cluster."""

import contextlib
import functools
import itertools
import logging
import queue
import signal
import time
import uuid
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from importlib import metadata
from multiprocessing import resource_tracker
from typing import Any

import distributed
from threadpoolctl import threadpool_limits

from aosim import machine
from aosim.campaign.devices import choose_device, read_request
from aosim.campaign.progress import FrameCounter
from aosim.campaign.tasks import Outcome, Task, TaskRunner
from aosim.errors import InputError, SimulationError, warn
from aosim.results.workspace import Dismissed

_REPORT_SECONDS = 0.5
_POLL_SECONDS = 0.02
_CONNECT_SECONDS = 20


def _describe(request: str) -> tuple[str, str, int, list[str]]:
    """On a worker: its device's kind, name and free memory, and any warning about the choice."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        device = choose_device(request)
    return device.kind, device.name, device.free_memory(), [str(x.message) for x in caught or []]


@functools.lru_cache(maxsize=1)
def _runner(request: str, threads: int) -> TaskRunner:
    return TaskRunner(choose_device(request), threads)


def _work(task: Task, request: str, threads: int | None, topic: str, number: int) -> Outcome:
    """On a worker."""
    worker, last = distributed.get_worker(), 0.0
    runner = _runner(request, threads or max(1, machine.cores() // worker.state.nthreads))

    def report(resumed: int, done: int) -> None:
        nonlocal last
        if time.monotonic() > last + _REPORT_SECONDS:
            last = time.monotonic()
            worker.log_event(topic, [number, resumed, done])

    with threadpool_limits(1, "blas"), runner.device.activate():
        return runner.run(task, report)


class Cluster:
    """A Dask cluster as a `TaskExecutor`. `local_processes` of its workers were started here."""

    def __init__(
        self, client: Any, request: str, threads: int | None, local_processes: int
    ) -> None:
        self._client, self._threads, self.local_processes = client, threads, local_processes
        if not self._slots():
            logging.getLogger("aosim").info("Waiting for the cluster's first worker")
        ours = metadata.version("aosim")
        try:
            theirs = client.submit(metadata.version, "aosim", pure=False).result()
        except metadata.PackageNotFoundError:
            theirs = "no"
        if theirs != ours:
            raise InputError(
                f"scheduler: a worker has {theirs} aosim. Install {ours} on all of them."
            )
        self.kind, self.name, self._free, doubts = client.submit(
            _describe, request, pure=False
        ).result()
        for doubt in doubts:
            warn(doubt)
        # All must take the same kind, since a checkpoint passes from one to another.
        self._request = self.kind if request == "auto" else request

    def _slots(self) -> int:
        return sum(self._client.nthreads().values())

    def free_memory(self) -> int:
        """Bytes of the device that one task may use."""
        return int(self._free) // max(1, self.local_processes)

    def outcomes(
        self, tasks: Iterable[Task], counter: FrameCounter
    ) -> Iterator[tuple[Task, Outcome]]:
        """Run the tasks, and yield each with its outcome in their own order."""
        topic, waiting = f"aosim-{uuid.uuid4().hex}", enumerate(tasks)
        events: queue.SimpleQueue[list[int]] = queue.SimpleQueue()
        self._client.subscribe_topic(topic, lambda event: events.put(event[1]))
        running: deque[tuple[int, Task, Any]] = deque()
        while True:
            # Few at a time, since those that end out of turn wait in memory to be merged.
            for number, task in itertools.islice(
                waiting, max(0, 2 * self._slots() + 1 - len(running))
            ):
                arguments = self._request, self._threads, topic, number
                # In a partial, so that Dask does not search the task for its own objects.
                work = functools.partial(_work, task, *arguments)
                future = self._client.submit(work, key=f"{topic}-{number}", priority=-number)
                running.append((number, task, future))
            if not running:
                return
            number, task, future = running[0]
            if not future.done():
                time.sleep(_POLL_SECONDS)
            while not events.empty():
                if (event := events.get())[0] >= number:
                    counter.report(*event)
            if future.done():
                running.popleft()
                yield task, _result(future)
                counter.finish(number, task.frames)


def _result(future: Any) -> Outcome:
    try:
        return future.result()
    except distributed.KilledWorker:
        raise SimulationError(
            "Several workers in turn died on the same task, most likely for lack of memory. Give "
            "them more, and run again with --resume."
        ) from None
    except Dismissed:
        raise InputError(
            "scheduler: its workers cannot see the result's folder. Choose one on a file system "
            "that they share, at the same path."
        ) from None


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Threads and processes started in here never see Ctrl-C; the caller sees it on leaving."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # started later, it would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def connect(
    device: str, threads: int | None, workers: int | None, scheduler: str | None
) -> Iterator[Cluster]:
    """The cluster of the `scheduler`, or else of `workers` new processes on loopback."""
    request = read_request(device)
    with contextlib.ExitStack() as stack:
        address: Any = scheduler
        if workers is not None:
            threads = threads or max(1, machine.cores() // workers)
            # A terminal sends Ctrl-C to the workers too, and each would print a traceback.
            with _interrupts_held():
                address = distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,  # the run checks its own estimate
                    silence_logs=logging.CRITICAL,
                )
                stack.enter_context(address)
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"scheduler: {scheduler!r} cannot be reached ({error}). Give the address that dask "
                "scheduler prints, like tcp://127.0.0.1:8786."
            ) from None
        stack.callback(client.close)
        try:
            yield Cluster(client, request, threads, workers or 0)
        except (distributed.CancelledError, distributed.comm.CommClosedError):
            raise SimulationError("The cluster was lost. Run again with --resume.") from None
