"""Runs tasks on the workers of a Dask cluster."""

import contextlib
import functools
import itertools
import logging
import math
import queue
import signal
import socket
import threading
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from importlib import metadata
from multiprocessing import resource_tracker
from typing import Any

import distributed
from threadpoolctl import threadpool_limits

from aosim.campaign import planning
from aosim.campaign.devices import choose_device, read_request
from aosim.campaign.progress import FrameCounter
from aosim.campaign.tasks import Outcome, Task, TaskRunner
from aosim.errors import InputError, SimulationError, warn
from aosim.results.workspace import Dismissed
from aosim.support import machine
from aosim.system.memory import SMALLER

_REPORT_SECONDS = 0.5
_POLL_SECONDS = 0.02
_CONNECT_SECONDS = 5
_SILENT_SECONDS = 8  # after which a scheduler that does not answer counts as lost
_LOST = "The Dask scheduler was lost. Start it again, and run again with --resume."


def _describe(request: str) -> tuple[str, str, int, list[str]]:
    """On a worker: its device's kind, name and free memory, and any warning about the choice."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        device = choose_device(request)
    return device.kind, device.name, device.free_memory(), [str(x.message) for x in caught or []]


def _memory(dask_worker: Any) -> tuple[str, int, float, int]:
    """On a worker: its host and that host's free bytes, and its own limit and threads."""
    limit = dask_worker.memory_manager.memory_limit or math.inf
    return socket.gethostname(), machine.free_memory(), limit, dask_worker.state.nthreads


@functools.lru_cache(maxsize=1)
def _runner(request: str, threads: int) -> TaskRunner:
    return TaskRunner(choose_device(request), threads)


def _work(task: Task, request: str, threads: int | None, topic: str, number: int) -> Outcome:
    """Run one task on a worker, and send its progress to the client under `topic`."""
    worker = distributed.get_worker()
    last = 0.0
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
        self._client = client
        self._threads = threads
        self.local_processes = local_processes
        if not self._slots():
            logging.getLogger("aosim").info("Waiting for the cluster's first worker")
        ours = metadata.version("aosim")
        try:
            theirs = self._wait_for(metadata.version, "aosim")
        except metadata.PackageNotFoundError:
            theirs = "no"
        if theirs != ours:
            raise InputError(
                f"scheduler: a worker has {theirs} aosim. Install {ours} on all of them."
            )
        self.kind, self.name, self._free, messages = self._wait_for(_describe, request)
        for warning in messages:
            warn(warning)
        # All must take the same kind, since a checkpoint passes from one to another.
        self._request = self.kind if request == "auto" else request

    def _slots(self) -> int:
        """How many tasks can run at once. Asking also shows that the scheduler is still there."""
        try:
            return sum(self._client.nthreads(callback_timeout=_SILENT_SECONDS).values())
        except (OSError, AttributeError):  # a client that is reconnecting has no scheduler
            raise SimulationError(_LOST) from None

    def _wait_for(self, work: Callable[..., Any], *arguments: Any) -> Any:
        future = self._client.submit(work, *arguments, pure=False)
        while not future.done():
            self._slots()
            time.sleep(_POLL_SECONDS)
        return future.result()

    def require_memory(self, demand: planning.Demand) -> None:
        """Refuse work whose tasks do not fit in the memory of a scheduler's workers."""
        workers = self._client.run(_memory).values()
        needed = demand.task_bytes(self.kind)
        on_host = Counter(host for host, *_, threads in workers for _ in range(threads))
        for host, free, limit, threads in workers:
            room = min(free / min(on_host[host], demand.tasks), limit / min(threads, demand.tasks))
            if needed > room:
                raise InputError(
                    f"{demand.source}: a task needs about {machine.size_text(needed)} of memory, "
                    f"and a worker on {host} has {machine.size_text(room)} for each. Give the "
                    f"workers more memory or fewer threads, or {SMALLER}."
                )

    def free_memory(self) -> int:
        """Bytes of the device that one task may use."""
        return int(self._free) // max(1, self.local_processes)

    def outcomes(
        self, tasks: Iterable[Task], counter: FrameCounter
    ) -> Generator[tuple[Task, Outcome], None, None]:
        """Run the tasks, and yield each with its outcome in their own order."""
        topic = f"aosim-{uuid.uuid4().hex}"
        waiting = enumerate(tasks)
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
                with _unless_lost():
                    future = self._client.submit(work, key=f"{topic}-{number}", priority=-number)
                running.append((number, task, future))
            if not running:
                return
            number, task, future = running[0]
            if not future.done():
                time.sleep(_POLL_SECONDS)
            while not events.empty():
                event = events.get()
                if event[0] >= number:
                    counter.report(*event)
            if future.done():
                running.popleft()
                yield task, _result(future)
                counter.finish(number, task.frames)


@contextlib.contextmanager
def _unless_lost() -> Iterator[None]:
    try:
        yield
    except (
        distributed.CancelledError,
        distributed.comm.CommClosedError,
        distributed.client.ClosedClientError,
    ):
        raise SimulationError(_LOST) from None


def _result(future: Any) -> Outcome:
    try:
        with _unless_lost():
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


def _client(address: Any) -> Any:
    """Dask's own limit of time does not cover a server that answers in another protocol."""
    outcome: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def attempt() -> None:
        try:
            outcome.put(distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except Exception as error:  # a wrong address fails in many ways
            outcome.put(error)

    threading.Thread(target=attempt, daemon=True).start()
    try:
        found = outcome.get(timeout=_CONNECT_SECONDS + 2 if isinstance(address, str) else None)
    except queue.Empty:
        found = TimeoutError("no answer")
    if isinstance(found, Exception):
        raise InputError(
            f"scheduler: {address!r} cannot be reached ({found}). Give the address that dask "
            "scheduler prints, like tcp://127.0.0.1:8786."
        )
    return found


@contextlib.contextmanager
def _quiet_client() -> Iterator[None]:
    """Dask logs tracebacks about a connection whose loss we report in one line."""
    log = logging.getLogger("distributed")
    level = log.level
    log.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        log.setLevel(level)


def _close(client: Any) -> None:
    with contextlib.suppress(OSError):  # a lost scheduler never answers
        client.close(timeout=1)


@contextlib.contextmanager
def connect(
    device: str, threads: int | None, workers: int | None, scheduler: str | None
) -> Iterator[Cluster]:
    """The cluster of the `scheduler`, or else of `workers` new processes on loopback."""
    request = read_request(device)
    with contextlib.ExitStack() as stack:
        stack.enter_context(_quiet_client())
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
        client = _client(address)
        stack.callback(_close, client)
        with _unless_lost():
            yield Cluster(client, request, threads, workers or 0)
