"""The unit of work: one batch, which any process can run, and resume from its checkpoint."""

import contextlib
import dataclasses
import itertools
import json
import math
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aosim.backends.device import Device
from aosim.campaign.saved_totals import read_basis
from aosim.control.design import Design
from aosim.errors import InputError, warn
from aosim.loop.pipeline import Execution
from aosim.loop.stages import EVERY_CASE, Diverged
from aosim.results import archives
from aosim.results.chunks import StreamWriter
from aosim.results.streams import lost_chunks
from aosim.results.workspace import Lease
from aosim.support import state
from aosim.system.batch import BatchRun
from aosim.system.health import Health
from aosim.system.loops import Loops
from aosim.system.observers import Failure, Tally
from aosim.system.preparing import calibrate, design_controllers
from aosim.system.stage import Calibrated, Control

#: Told of a task's frames, over all its loops: those that it resumed from, and those done now.
Report = Callable[[int, int], None]

_CHECKPOINT_SECONDS = 40.0
_LEASE_SECONDS = 1.0
_WORK_PER_SAVING = 12  # the least time between checkpoints, over the time that one takes


def checkpoint_seconds() -> float:
    """How long a task runs between checkpoints."""
    text = os.environ.get("AOSIM_CHECKPOINT_SECONDS") or _CHECKPOINT_SECONDS
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise InputError(f"AOSIM_CHECKPOINT_SECONDS: {text!r} will not do. Give seconds, like 300.")


@dataclass(frozen=True)
class Task:
    """One batch of loops to run from start to end.

    `designs` are each case's. Without them, the user's `controller` runs, or else the task designs
    one for its only episode.
    """

    loops: Loops
    block_frames: int
    designs: Sequence[Design] = ()
    controller: Any = None
    analyse: bool = True
    stores: Mapping[str, Path] = field(default_factory=dict)  #: by the name of the case
    basis: Path | None = None  #: an archive with the modes that the stores are written in
    lease: Lease | None = None
    interval: float = float("inf")  #: s between checkpoints
    #: The reasons, by the case's name, of those that have diverged and are no longer run.
    failures: Mapping[str, str] = field(default_factory=dict)

    def without(self, failures: Mapping[str, str]) -> "Task":
        """The task with only the cases that are not among the `failures`."""
        is_kept = [case.name not in failures for case in self.loops.cases]
        cases = list(itertools.compress(self.loops.cases, is_kept))
        designs = list(itertools.compress(self.designs, is_kept))
        loops = dataclasses.replace(self.loops, cases=cases)
        return dataclasses.replace(self, loops=loops, designs=designs, failures=dict(failures))

    @property
    def names(self) -> list[str]:
        """The names of its cases."""
        return [case.name for case in self.loops.cases]

    @property
    def numbers(self) -> range:
        """The numbers of its realizations."""
        return range(self.loops.numbers[0], self.loops.numbers[-1] + 1)

    @property
    def frames(self) -> int:
        """Its frames over all its loops."""
        return math.prod(self.loops.shape) * self.loops.cases[0].frames


class Outcome(NamedTuple):
    """What a task returns."""

    tallies: list[Tally | Failure]  #: of each case, if the task analyses
    stage_seconds: dict[str, float]
    healths: Sequence[Health] = ()  #: of each episode, if it does not


def _saved_failures(task: Task) -> dict[str, str] | None:
    """The failures that a task's checkpoint leaves out, or None if it cannot go on from one."""
    if task.lease is None or not task.lease.checkpoint.exists():
        return None
    path = task.lease.checkpoint
    damaged = [path]
    if archives.is_whole(path):
        with archives.read_archive(path) as arrays:
            failures = dict(json.loads(str(arrays.get("failures", "{}"))))
            frames = int(arrays["frame"])
        damaged = [
            chunk
            for case in task.without(failures).loops.cases
            if case.name in task.stores
            for number in task.numbers
            for chunk in lost_chunks(task.stores[case.name], case, number, frames)
        ]
    if damaged:
        warn(f"{damaged[0]}: is damaged, so its part of the work is done again.")
        return None
    return failures


class TaskRunner:
    """The runner of tasks on one device, so many `together`. It keeps their last calibrations."""

    def __init__(self, device: Device, threads: int, together: int = 1) -> None:
        self.device = device
        self._threads = threads
        self._together = together
        self._calibrating = threading.Lock()
        self._calibrated: dict[object, Calibrated] = {}

    def _calibrate(self, task: Task) -> Calibrated:
        instrument = task.loops.nominal
        parts: object = instrument.shared_in_a_batch()
        if not instrument.stage.has_real_sensor and instrument.upstream is None:
            parts = instrument.pupil, instrument.stage.mirror  # which no sky goes into
        key = parts, task.basis, task.lease and task.lease.token
        with self._calibrating:
            if key not in self._calibrated:
                while len(self._calibrated) >= self._together:  # before the next one is built
                    del self._calibrated[next(iter(self._calibrated))]
                factors = read_basis(task.basis) if task.basis else None
                self._calibrated[key] = calibrate(self.device, instrument, factors, self._threads)
            return self._calibrated[key]

    def _build(self, task: Task, execution: Execution) -> BatchRun:
        designs = task.designs
        if not designs and task.controller is None:
            # An episode's own design knows its sky, but no drawn error in the sensor's gain.
            known = task.loops.episodes[0].with_stage(sensor=task.loops.nominal.stage.sensor)
            try:
                designs = design_controllers([known], execution.threads)
            except InputError as error:  # which is this episode's alone
                raise Diverged({EVERY_CASE: f"No stable design was found: {error}"}) from None
        control = Control(designs, task.controller)
        writers = {name: StreamWriter(path, task.numbers) for name, path in task.stores.items()}
        return BatchRun(
            task.loops, self._calibrate(task), control, execution, writers, task.analyse
        )

    def _save(self, task: Task, run: BatchRun, path: Path) -> None:
        failures = np.array(json.dumps(task.failures))
        arrays = itertools.chain([("failures", failures)], state.snapshot(self.device, run))
        archives.write_archive(path, arrays)

    def _to_the_end(self, task: Task, run: BatchRun, report: Report) -> None:
        """Run to the end, with checkpoints on the way. `report` is told of one loop's frames."""
        lease = task.lease
        resumed = run.frame
        checked = time.monotonic()
        interval = task.interval
        report(resumed, resumed)

        def go_on(frames_done: int) -> bool:
            nonlocal checked
            report(resumed, frames_done)
            if lease is not None and time.monotonic() > checked + _LEASE_SECONDS:
                lease.check()
                checked = time.monotonic()
            return time.monotonic() < due

        while run.frame < run.frames:
            due = time.monotonic() + interval
            run.run(go_on)
            if lease is not None and run.frame < run.frames:
                began = time.monotonic()
                self._save(task, run, lease.checkpoint)
                if task.interval:  # an interval of 0 asks for every one
                    interval = max(task.interval, _WORK_PER_SAVING * (time.monotonic() - began))

    def _attempt(self, task: Task, execution: Execution, resume: bool, report: Report) -> Outcome:
        """Run all of a task's cases to the end, or raise `Diverged`."""
        with contextlib.closing(self._build(task, execution)) as run:
            if resume and task.lease is not None:
                with archives.read_archive(task.lease.checkpoint) as arrays:
                    state.restore(self.device, run, arrays)
            self._to_the_end(task, run, report)
            seconds = dict(execution.times.seconds)
            if task.analyse:
                return Outcome(list(run.tallies()), seconds)
            return Outcome([], seconds, run.healths()[0])

    def _one_by_one(self, task: Task, execution: Execution, error: Diverged) -> Outcome:
        """The outcome of some episodes of which one or more diverged, with no checkpoints."""
        if task.loops.runs == 1:
            return Outcome([], {}, [Health(runs=1, divergence=str(error))])
        healths: list[Health] = []
        for number, episode in zip(task.numbers, task.loops.episodes, strict=True):
            loops = Loops(task.loops.cases, [number], [episode])
            alone = dataclasses.replace(task, loops=loops, interval=math.inf)
            try:
                outcome = self._attempt(alone, execution, False, lambda *frames: None)
            except Diverged as its_error:
                outcome = self._one_by_one(alone, execution, its_error)
            healths += outcome.healths
        return Outcome([], {}, healths)

    def run(self, task: Task, report: Report, threads: int | None = None) -> Outcome:
        """Run a task from its checkpoint, if it has one, to its end, on `threads` or all of them.

        When a case diverges, the others begin again without it, so that nothing of it reaches them.
        """
        threads = (threads or self._threads) if self.device.kind == "cpu" else 1
        execution = Execution(threads, task.block_frames)
        count = math.prod(task.loops.shape)

        def report_all(resumed: int, done: int) -> None:
            report(resumed * count, done * count)

        held = task.lease.held() if task.lease else contextlib.nullcontext()
        with held, self.device.task(has_episodes=bool(task.loops.episodes)):
            saved = _saved_failures(task)
            failures = {**(saved or {}), **task.failures}
            outcome = Outcome([], {})
            while len(failures.keys() & task.names) < len(task.names):
                rest = task.without(failures)
                try:
                    outcome = self._attempt(rest, execution, saved == failures, report_all)
                    break
                except Diverged as error:
                    if not task.analyse:
                        return self._one_by_one(task, execution, error)
                    for index, name in enumerate(rest.names):
                        reason = error.reasons.get(index, error.reasons.get(EVERY_CASE))
                        if reason:
                            failures[name] = reason
        if not task.analyse:
            return outcome
        tallies = iter(outcome.tallies)
        ends = [Failure(failures[x]) if x in failures else next(tallies) for x in task.names]
        return outcome._replace(tallies=ends)
