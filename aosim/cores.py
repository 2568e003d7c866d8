"""Shares a task's cores between its threads, and lends the idle ones to work that can be split."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait

_HELD: contextvars.ContextVar["Cores | None"] = contextvars.ContextVar("cores", default=None)


class Cores:
    """A `count` of processor cores, of which a thread holds one while it works."""

    def __init__(self, count: int) -> None:
        self._idle, self._helpers = threading.Semaphore(count), ThreadPoolExecutor(count)

    @contextlib.contextmanager
    def one(self) -> Iterator[None]:
        """Wait for a core, and hold it. Meanwhile `split` may borrow any others that are idle."""
        with self._idle:
            token = _HELD.set(self)
            try:
                yield
            finally:
                _HELD.reset(token)

    def split(self, work: Callable[[range], None], count: int) -> None:
        """Call `work` on parts of range(count), one for this core and one for each idle one."""
        parts = 1
        while parts < count and self._idle.acquire(blocking=False):
            parts += 1
        own, *others = (range(i * count // parts, (i + 1) * count // parts) for i in range(parts))
        helpers = []
        try:
            helpers = [self._helpers.submit(work, part) for part in others]
            work(own)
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
    if (cores := _HELD.get()) is None:
        work(range(count))
    else:
        cores.split(work, count)
