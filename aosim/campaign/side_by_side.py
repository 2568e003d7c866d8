"""Runs independent tasks side by side in this process, each on threads of its own.

The kernels let go of the interpreter's lock, so threads use the cores as processes would, and a
user's script needs no guard and no pickling.
"""

import itertools
import math
import queue
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from aosim.campaign.progress import FrameCounter
from aosim.campaign.tasks import Outcome, Task, TaskRunner
from aosim.system import memory

_MEMORY_SHARE = 0.7  # of what is free; results that wait their turn take some of the rest


class _Abandoned(Exception):
    """The end of a task whose outcome nobody waits for any more."""


def tasks_at_once(tasks: int, cores: int, task_bytes: float, free_bytes: float) -> int:
    """How many tasks to run together. One thread for each makes the best use of a core."""
    each = max(task_bytes - memory.PROGRAM_BYTES, 1)
    return max(1, min(tasks, cores, int(_MEMORY_SHARE * free_bytes / each)))


def threads_of(number: int, tasks: int, together: int, cores: int) -> int:
    """The threads of one of the tasks, which share the cores with the others of their round."""
    in_round = min(together, tasks - number // together * together)
    return math.ceil(cores / max(1, in_round))


def outcomes(
    runner: TaskRunner,
    tasks: Iterable[Task],
    counter: FrameCounter,
    count: int,
    together: int,
    cores: int,
) -> Iterator[tuple[Task, Outcome]]:
    """Run up to `count` tasks, so many `together`, and yield each with its outcome in their order.

    The `counter` is told of their progress in the caller's thread.
    """
    events: queue.SimpleQueue[tuple[int, int, int] | None] = queue.SimpleQueue()
    is_over = threading.Event()
    users_turn = threading.Lock()

    def work(number: int, task: Task) -> Outcome:
        def report(resumed: int, done: int) -> None:
            if is_over.is_set():
                raise _Abandoned
            events.put((number, resumed, done))

        if task.controller is None:
            return runner.run(task, report, threads_of(number, count, together, cores))
        with users_turn:  # their code was not written to run beside itself
            return runner.run(task, report, cores)

    waiting = enumerate(tasks)
    running = deque[tuple[int, Task, Future[Outcome]]]()
    with ThreadPoolExecutor(together) as threads:
        try:
            while True:
                for number, task in itertools.islice(waiting, together + 1 - len(running)):
                    running.append((number, task, threads.submit(work, number, task)))
                    running[-1][2].add_done_callback(lambda _: events.put(None))
                if not running:
                    return
                number, task, future = running[0]
                while not (future.done() and events.empty()):
                    event = events.get()
                    if event and event[0] >= number:
                        counter.report(*event)
                running.popleft()
                yield task, future.result()
                counter.finish(number, task.frames)
        finally:
            is_over.set()
            threads.shutdown(cancel_futures=True)
