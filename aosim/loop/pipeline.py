"""Runs the turbulence ahead of the loop and the observers behind it, on several cores."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

from aosim.loop.feedback import Feedback
from aosim.loop.stages import Observer, Source, Turbulence
from aosim.loop.timing import StageTimes

BLOCKS_AHEAD = 2
BLOCKS_BEHIND = 3


class _AtOnce(Executor):
    """Does the work in the caller's thread."""

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(work(*arguments, **named))
        return future


def run_pipeline(
    source: Source,
    feedback: Feedback,
    observers: Sequence[Observer],
    frames: int,
    block_frames: int,
    threads: int,
    times: StageTimes,
    advance: Callable[[int], None],
) -> None:
    """Run `frames` frames, calling `advance` with the number in each finished block.

    Every stage sees its blocks in order, on a thread of its own, so timing cannot change a result.
    At most `threads` of them work at once. With one, all the work is in the caller's thread, which
    on a GPU keeps it in one stream.
    """
    cores = threading.Semaphore(threads)

    def on_a_core(work: Callable[..., Any], *arguments: Any) -> Any:
        with cores:
            return work(*arguments)

    def look_ahead(start: int) -> tuple[Turbulence, Any]:
        span = range(start, min(start + block_frames, frames))
        wanted = [some for observer in observers for some in observer.pixel_frames(span)]
        turbulence = source.block(span, wanted + [span] * feedback.sensor.needs_pixels)
        with times("sensing the turbulence"):
            return turbulence, feedback.sensor.prepare(turbulence)

    def finish_oldest() -> None:
        count, observations = behind.popleft()
        for observation in observations:
            observation.result()
        advance(count)

    workers = [ThreadPoolExecutor(1) if threads > 1 else _AtOnce() for _ in (source, *observers)]
    scout, *watchers = workers
    starts = range(0, frames, block_frames)
    lead, lag = (BLOCKS_AHEAD, BLOCKS_BEHIND) if threads > 1 else (1, 1)
    behind: deque[tuple[int, list[Future[None]]]] = deque()
    try:
        ahead = deque(scout.submit(on_a_core, look_ahead, s) for s in starts[:lead])
        for index in range(len(starts)):
            turbulence, prepared = ahead.popleft().result()
            if index + lead < len(starts):
                ahead.append(scout.submit(on_a_core, look_ahead, starts[index + lead]))
            with cores, times("sensor, controller and mirror"):
                block = feedback.close(turbulence, prepared)
            observations = [
                watcher.submit(on_a_core, observer.observe, block)
                for watcher, observer in zip(watchers, observers, strict=True)
            ]
            behind.append((len(turbulence.frames), observations))
            if len(behind) >= lag:
                finish_oldest()
        while behind:
            finish_oldest()
        for observer in observers:
            observer.flush()
    finally:
        for worker in workers:
            worker.shutdown(cancel_futures=True)
