"""Shares a task's cores between its threads, and lends the idle ones to work that can be split."""

import contextlib
import contextvars
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_HELD: contextvars.ContextVar["Cores | None"] = contextvars.ContextVar("cores", default=None)


class Cores:
    """A `count` of processor cores, of which a thread holds one while it works."""

    def __init__(self, count: int) -> None:
        self._idle = threading.Semaphore(count)
        self._helpers = ThreadPoolExecutor(count)

    @contextlib.contextmanager
    def one(self) -> Iterator[None]:
        """Wait for a core, and hold it. Meanwhile `split` may borrow any others that are idle."""
        with self._idle:
            token = _HELD.set(self)
            try:
                yield
            finally:
                _HELD.reset(token)

    def ahead(
        self, work: Callable[[Item], Result], items: Iterable[Item], at_once: int
    ) -> Iterator[Result]:
        """The `work` on each of the `items` in order, with `at_once` of them ahead of the
        caller."""

        def on_a_core(item: Item) -> Result:
            with self.one():
                return work(item)

        under_way: deque[Future[Result]] = deque()
        with ThreadPoolExecutor(at_once) as workers:
            for item in items:
                under_way.append(workers.submit(on_a_core, item))
                if len(under_way) > at_once:
                    yield under_way.popleft().result()
            while under_way:
                yield under_way.popleft().result()

    def split(self, work: Callable[[range], None], count: int) -> None:
        """Call `work` on parts of range(count), one for this core and one for each idle one."""
        parts = 1
        while parts < count and self._idle.acquire(blocking=False):
            parts += 1
        first, *others = (range(i * count // parts, (i + 1) * count // parts) for i in range(parts))
        helpers = []
        try:
            helpers = [self._helpers.submit(work, part) for part in others]
            work(first)
        finally:
            if others:
                wait(helpers)
                self._idle.release(len(others))
        for helper in helpers:
            helper.result()


def split(work: Callable[[range], None], count: int) -> None:
    """`Cores.split` on the cores of which this thread holds one, or else all the `work` at once.

    What is idle is a matter of timing, so the result must not depend on the parts.
    """
    cores = _HELD.get()
    if cores is None:
        work(range(count))
    else:
        cores.split(work, count)
