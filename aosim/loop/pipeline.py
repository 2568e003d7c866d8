"""Runs the turbulence ahead of the loop and the observers behind it, on several cores."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from aosim.loop.feedback import Feedback
from aosim.loop.stages import Observer, Source, Turbulence
from aosim.loop.timing import StageTimes

BLOCKS_AHEAD = 2
BLOCKS_BEHIND = 3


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
    At most `threads` of them work at once.
    """
    cores = threading.Semaphore(threads)

    def on_a_core(work: Callable[..., Any], *arguments: Any) -> Any:
        with cores:
            return work(*arguments)

    def look_ahead(start: int) -> tuple[Turbulence, Any]:
        span = range(start, min(start + block_frames, frames))
        wanted = [observer.pixel_frames(span) for observer in observers]
        wanted.append(np.arange(span.start, span.stop if feedback.sensor.needs_pixels else 0))
        turbulence = source.block(span, np.unique(np.concatenate(wanted)))
        with times("sensing the turbulence"):
            return turbulence, feedback.sensor.prepare(turbulence)

    def finish_oldest() -> None:
        count, observations = behind.popleft()
        for observation in observations:
            observation.result()
        advance(count)

    scout, *watchers = workers = [ThreadPoolExecutor(1) for _ in range(1 + len(observers))]
    starts = range(0, frames, block_frames)
    behind: deque[tuple[int, list[Future[None]]]] = deque()
    try:
        ahead = deque(scout.submit(on_a_core, look_ahead, s) for s in starts[:BLOCKS_AHEAD])
        for index in range(len(starts)):
            turbulence, prepared = ahead.popleft().result()
            if index + BLOCKS_AHEAD < len(starts):
                ahead.append(scout.submit(on_a_core, look_ahead, starts[index + BLOCKS_AHEAD]))
            with cores, times("sensor, controller and mirror"):
                block = feedback.close(turbulence, prepared)
            observations = [
                watcher.submit(on_a_core, observer.observe, block)
                for watcher, observer in zip(watchers, observers, strict=True)
            ]
            behind.append((len(turbulence.frames), observations))
            if len(behind) >= BLOCKS_BEHIND:
                finish_oldest()
        while behind:
            finish_oldest()
    finally:
        for worker in workers:
            worker.shutdown(cancel_futures=True)
