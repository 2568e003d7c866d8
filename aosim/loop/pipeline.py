"""Runs the turbulence ahead of the loop and the observers behind it, on several cores."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from aosim.loop.feedback import Feedback
from aosim.loop.stages import Controller, Observer, Source, Turbulence
from aosim.loop.timing import StageTimes
from aosim.support.cores import Cores

BLOCK_PIXELS = 1 << 21  #: in all the frames of a block, which then stays in a CPU's cache


def depths(senses_pixels: bool) -> tuple[int, int]:
    """How many blocks may be ahead of the loop, and how many behind it.

    With few, a stage that has waited for a core later runs alone while the others wait for it. But
    blocks that hold the sensor's pixels are large, and then the loop is the slowest stage anyway.
    """
    return (2, 3) if senses_pixels else (3, 5)


@dataclass(frozen=True)
class Execution:
    """The threads, the block length and the timers of a batch. None of them changes a result."""

    threads: int
    block_frames: int
    times: StageTimes = field(default_factory=StageTimes)


class _AtOnce(Executor):
    """Does the work in the caller's thread."""

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(work(*arguments, **named))
        return future


def run_pipeline(
    source: Source,
    feedback: Feedback,
    controller: Controller,
    observers: Sequence[Observer],
    starts: range,
    execution: Execution,
    go_on: Callable[[int], bool],
) -> int:
    """Run the blocks that begin at `starts`, and return the frame at which it stopped.

    `go_on` is told where each finished block ends. If it says no, those under way are the last.

    Every stage sees its blocks in order, on a thread of its own, so timing cannot change a result.
    At most `threads` of them work at once. With one, all the work is in the caller's thread, which
    on a GPU keeps it in one stream.
    """
    threads = execution.threads
    times = execution.times
    cores = Cores(threads)
    waiting: Iterator[int] = iter(starts)

    def on_a_core(work: Callable[..., Any], *arguments: Any) -> Any:
        with cores.one():
            return work(*arguments)

    def look_ahead(start: int) -> tuple[Turbulence, Any]:
        span = range(start, min(start + starts.step, starts.stop))
        wanted = [some for observer in observers for some in observer.pixel_frames(span)]
        if feedback.sensor.needs_pixels:
            wanted.append(span)
        turbulence = source.block(span, wanted)
        with times("sensing the turbulence"):
            return turbulence, feedback.sensor.prepare(turbulence)

    def finish_oldest() -> None:
        nonlocal waiting
        end, observations = behind.popleft()
        for observation in observations:
            observation.result()
        if not go_on(end):
            waiting = iter(())

    workers = [ThreadPoolExecutor(1) if threads > 1 else _AtOnce() for _ in (source, *observers)]
    producer, *consumers = workers
    lead, lag = depths(feedback.sensor.needs_pixels) if threads > 1 else (1, 1)
    behind: deque[tuple[int, list[Future[None]]]] = deque()
    try:
        ahead = deque(producer.submit(on_a_core, look_ahead, s) for s in islice(waiting, lead))
        while ahead:
            turbulence, prepared = ahead.popleft().result()
            ahead.extend(producer.submit(on_a_core, look_ahead, s) for s in islice(waiting, 1))
            with cores.one(), times("sensor, controller and mirror"):
                block = feedback.close(turbulence, prepared, controller)
            observations = [
                consumer.submit(on_a_core, observer.observe, block)
                for consumer, observer in zip(consumers, observers, strict=True)
            ]
            behind.append((turbulence.frames.stop, observations))
            if len(behind) >= lag:
                finish_oldest()
        while behind:
            finish_oldest()
        for observer in observers:
            observer.flush()
        return turbulence.frames.stop
    finally:
        for worker in workers:
            worker.shutdown(cancel_futures=True)
