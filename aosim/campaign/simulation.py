"""Simulates a scenario from end to end."""

import dataclasses
import math
import os
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from aosim.backends.cpu.device import CPU
from aosim.campaign import executors, planning, saved_totals
from aosim.campaign.case_result import case_result
from aosim.campaign.progress import FrameCounter
from aosim.campaign.tasks import Task, checkpoint_seconds
from aosim.control.design import Design
from aosim.errors import InputError, SimulationError
from aosim.extend import Coronagraph, SensorOptics
from aosim.results import folder, saving
from aosim.results.streams import create_store
from aosim.results.types import CaseResult, Result
from aosim.results.values import FailedCase
from aosim.results.workspace import Workspace, bytes_used, was_begun
from aosim.scenario import arguments, derived, own_optics, pupils
from aosim.scenario.arguments import Progress
from aosim.scenario.revisions import as_begun
from aosim.scenario.schema import Scenario
from aosim.support import machine
from aosim.system.mirrors import basis_factors
from aosim.system.observers import Failure, Tally
from aosim.system.preparing import calibration_of, design_controllers, first_stage
from aosim.system.realizations import Realization


def simulate(
    scenario: Scenario,
    out: str | os.PathLike[str] | None = None,
    *,
    controller: Any = None,
    sensor: SensorOptics | None = None,
    coronagraph: Coronagraph | None = None,
    device: str = "auto",
    force: bool = False,
    resume: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run every case and realization of a scenario from `aosim.load`.

    With `out`, the result and its report are written to that folder; `force` lets them replace a
    finished result, and `resume` goes on from the folder's checkpoints. `controller` is your own,
    with a method step(frame) that returns a command. `device` is "auto", "cpu", "gpu" or "gpu:N".
    `threads` defaults to every core. `workers` starts a local Dask cluster, and `scheduler` is the
    address of an existing one. `progress(done, total)` is told of frames, first when the set-up is
    over.

    `sensor` and `coronagraph` are your own optics, as described in `aosim.extend`.

    If some cases diverge, the others are finished and saved, and then `SimulationError` is raised.
    """
    arguments.require_scenario(scenario, "simulate")
    scenario = arguments.with_controller(scenario, controller)
    keys_alone = own_optics.with_own_kinds(scenario, sensor=sensor, coronagraph=coronagraph)
    scenario = own_optics.attach(keys_alone, sensor=sensor, coronagraph=coronagraph)
    arguments.warn_of_unused(scenario, "a run", ("model", "dataset", "randomize"))
    if out is None:
        arguments.require_no_streams(scenario)
    if out is None and resume:
        raise InputError("resume: needs the folder to resume. Give out=...")
    target, entries = None if out is None else Path(out), saving.run_entries(scenario)
    if target is not None and not (resume or was_begun(target)):
        folder.require_free(target, entries, force)
    with ExitStack() as stack:
        demand = planning.run_demand(scenario)
        executor = stack.enter_context(
            executors.open_executor(device, threads, workers, scheduler, demand)
        )
        space = None
        if target is not None:
            space = stack.enter_context(
                Workspace.open(target, scenario, "run", entries, force, resume)
            )
            if space.finished() is not None:
                return _unless_failed(saving.open_result(target), target)
            scenario, keys_alone = space.scenario, as_begun(keys_alone, space.scenario.revision)
        used = 0 if target is None else bytes_used(target)
        planning.require_room(scenario, executor, target, executor.local_processes, used)
        run = _Run(scenario, controller, executor, space, threads or machine.cores())
        result, trouble = run.finish(progress), None
        if space is not None:
            trouble = saving.save_result(result, space.files)
            space.publish(replace=True)
    arguments.warn_of_doubts(result, trouble)
    setups = {case.name: case.setup for case in keys_alone.cases}
    cases = tuple(dataclasses.replace(case, setup=setups[case.name]) for case in result.cases)
    return _unless_failed(dataclasses.replace(result, scenario=keys_alone, cases=cases), target)


def _unless_failed(result: Result, out: Path | None) -> Result:
    if not result.failed_cases:
        return result
    where = "this error's result" if out is None else out
    reasons = " ".join(case.reason for case in result.failed_cases)
    error = SimulationError(f"{reasons} The other cases finished, and are in {where}.")
    error.result = result
    raise error


def _merged(total: Tally | Failure, later: Tally | Failure) -> Tally | Failure:
    if isinstance(total, Failure):
        return total
    if isinstance(later, Failure):
        return later
    total.merge(later)
    return total


class _Run:
    """Plans and designs a run, or takes up the plan and designs that its workspace has."""

    def __init__(
        self,
        scenario: Scenario,
        controller: Any,
        executor: executors.TaskExecutor,
        space: Workspace | None,
        threads: int,
    ) -> None:
        self._scenario, self._controller = scenario, controller
        self._executor, self._space = executor, space
        self._failures: dict[str, str] = {}
        own = None
        if space is not None:
            earlier = space.facts if "plan" in space.facts else None
            own = arguments.controller_facts(space.out, controller, earlier)["controller"]
        self._interval = math.inf if own is None else checkpoint_seconds()
        if space is not None and "plan" in space.facts:
            arguments.require_device(space, executor.kind)
            self._batches = planning.restore_plan(scenario, space.facts["plan"])
            self._designs = [
                saved_totals.read_designs(self._setup_path(index), len(batch.cases))
                for index, batch in enumerate(self._batches)
            ]
            executors.announce(executor)
            return
        executors.announce(executor)
        self._batches = planning.plan(scenario, executor)
        try:  # all designs come first, so that an unstable one is refused before any long work
            self._designs = [self._design(batch, threads) for batch in self._batches]
        except InputError as error:
            raise InputError(f"{scenario.source}: {error}") from None
        if space is not None:
            self._lay_out()
            plan = planning.describe_plan(self._batches)
            space.begin(scenario, {"device": executor.kind, "controller": own, "plan": plan})

    @staticmethod
    def _design(batch: planning.Batch, threads: int) -> list[Design]:
        setups = [case.stage for case in batch.cases]
        if setups[0].upstream is not None:
            first_stage(CPU, setups[0].upstream, threads)
        calibration_of(setups[0], None, threads)  # once, before any worker needs it
        return [] if setups[0].controller.kind == "custom" else design_controllers(setups, threads)

    def _setup_path(self, index: int) -> Path:
        assert self._space is not None
        return self._space.saved / "setup" / f"{index}.npz"

    def _stores(self, batch: planning.Batch) -> dict[str, Path]:
        space, recording = self._space, [x.name for x in batch.cases if derived.strides(x.stage)]
        return {name: space.files / name / folder.STREAMS for name in recording if space}

    def _lay_out(self) -> None:
        self._setup_path(0).parent.mkdir()
        for index, batch in enumerate(self._batches):
            stores, first = self._stores(batch), batch.cases[0].stage
            basis = basis_factors(first) if stores else {}
            saved_totals.write_setup(self._setup_path(index), self._designs[index], basis)
            for case in batch.cases:
                if case.name in stores:
                    records = "realization", first.realizations
                    create_store(stores[case.name], case.stage, pupils.pupil_mask(first), records)

    def _tasks(self, finished: Sequence[int]) -> Iterator[Task]:
        for index, batch in enumerate(self._batches):
            space, stores, designs = self._space, self._stores(batch), self._designs[index]
            for numbers in batch.realizations(finished[index]):
                # Only a whole batch is skipped, so that its shape never hangs on the tasks' timing.
                is_over = all(case.name in self._failures for case in batch.cases)
                yield Task(
                    batch.cases,
                    [Realization(batch.cases[0].stage, number) for number in numbers],
                    batch.block_frames,
                    designs,
                    None if designs else self._controller,
                    stores=stores,
                    basis=self._setup_path(index) if stores else None,
                    lease=space.lease(f"loops-{index}-{numbers.start}") if space else None,
                    interval=self._interval,
                    failures=dict(self._failures) if is_over else {},
                )

    def _note_failure(self, name: str, reason: str) -> None:
        self._failures[name] = reason
        if len(self._failures) == len(self._scenario.cases):
            raise SimulationError(" ".join(self._failures.values()))

    def _results(self, index: int, totals: Sequence[Tally | Failure]) -> Iterator[CaseResult]:
        designs: Sequence[Design | None] = self._designs[index] or [None] * len(totals)
        for case, design, total in zip(self._batches[index].cases, designs, totals, strict=True):
            try:
                if isinstance(total, Failure):
                    raise SimulationError(total.reason)
                yield case_result(case, design, total)
            except SimulationError as error:
                self._note_failure(case.name, str(error))

    def finish(self, progress: Progress | None) -> Result:
        """The result. Whatever happens, no task is still running when it ends."""
        with ExitStack() as stack:
            return self._gather(progress, stack)

    def _gather(self, progress: Progress | None, stack: ExitStack) -> Result:
        saved = saved_totals.SavedTotals(self._space, self._interval)
        executor, cases, results = self._executor, self._scenario.cases, dict[str, CaseResult]()
        finished = [saved.finished(index) for index in range(len(self._batches))]
        total = sum(x.frames(x.cases[0].setup.realizations) for x in self._batches)
        done = sum(x.frames(count) for x, count in zip(self._batches, finished, strict=True))
        counter, seconds = FrameCounter(total, done, progress), Counter[str]()
        outcomes = stack.enter_context(closing(executor.outcomes(self._tasks(finished), counter)))
        for index, batch in enumerate(self._batches):
            totals = saved.totals(index, len(batch.cases)) if finished[index] else []
            # In order, whichever worker ends first, so that the sums round the same way.
            for numbers in batch.realizations(finished[index]):
                task, (tallies, stage_seconds, _) = next(outcomes)
                seconds.update(stage_seconds)
                totals = [_merged(x, tallies.pop(0)) for x in totals] or tallies
                for case, end in zip(batch.cases, totals, strict=True):
                    if isinstance(end, Failure):
                        self._note_failure(case.name, end.reason)
                saved.note(index, numbers.stop, totals, task.lease)
            results |= {result.name: result for result in self._results(index, totals)}
            del totals
        next(outcomes, None)  # which reports the last task's end
        failed = [case for case in cases if case.name in self._failures]
        if failed and self._space is not None:
            saved.save()  # first, so that a resumed run has no task left that writes their streams
            for case in failed:
                shutil.rmtree(self._space.files / case.name, ignore_errors=True)
        return Result(
            self._scenario,
            tuple(results[case.name] for case in cases if case.name in results),
            method="simulation",
            device=executor.kind,
            device_name=executor.name,
            frames_per_second=counter.frames_per_second(),
            stage_seconds=dict(seconds) if executor.kind == "cpu" else {},  # a GPU only queues
            failed_cases=tuple(
                FailedCase(x.name, dict(x.settings), self._failures[x.name]) for x in failed
            ),
        )
