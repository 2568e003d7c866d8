"""Simulates a scenario from end to end."""

import dataclasses
import math
import os
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from aosim.backends.cpu.device import CPU
from aosim.campaign import jobs, planning, saved_totals
from aosim.campaign.case_result import case_result
from aosim.campaign.tasks import Outcome, Task
from aosim.control.design import Design
from aosim.errors import SimulationError, keeping_warnings, naming
from aosim.extend import Coronagraph, SensorOptics
from aosim.report.run_page import run_report
from aosim.report.writing import write_report
from aosim.results import folder, saving
from aosim.results.streams import create_store
from aosim.results.types import CaseResult, Result
from aosim.results.values import FailedCase
from aosim.results.warning_lists import beyond_the_cases, issue_warnings
from aosim.results.workspace import Workspace, bytes_used
from aosim.scenario import arguments, own_optics
from aosim.scenario.arguments import Progress
from aosim.scenario.schema import Scenario
from aosim.system import room
from aosim.system.loops import Loops
from aosim.system.mirrors import basis_factors
from aosim.system.observers import Failure, Tally
from aosim.system.preparing import prepare


@keeping_warnings()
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
    scenario = own_optics.with_own_kinds(scenario, sensor=sensor, coronagraph=coronagraph)
    scenario = own_optics.attach(scenario, sensor=sensor, coronagraph=coronagraph)
    arguments.warn_of_unused(scenario, "a run", ("model", "dataset", "randomize"))
    if out is None:
        arguments.require_no_streams(scenario)

    options = jobs.Options(out, device, force, resume, threads, workers, scheduler, progress)
    run = _Run(scenario, controller)
    result = jobs.drive(run, options)
    if not run.was_finished:
        issue_warnings(result)
    return _unless_failed(_without_own_optics(result), out)


def _without_own_optics(result: Result) -> Result:
    """The result with its keys alone, so that it can be pickled whatever the user's objects are."""
    scenario = own_optics.detach(result.scenario)
    setups = {case.name: case.setup for case in scenario.cases}
    cases = tuple(dataclasses.replace(case, setup=setups[case.name]) for case in result.cases)
    return dataclasses.replace(result, scenario=scenario, cases=cases)


def _unless_failed(result: Result, out: object) -> Result:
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


class _Run(jobs.Job[Result]):
    """The job of a run: a task for each round of realizations of each batch of cases."""

    command = "run"

    def __init__(self, scenario: Scenario, controller: Any) -> None:
        super().__init__(scenario)
        self.was_finished = False
        self._controller = controller
        self._failures: dict[str, str] = {}
        self._results: dict[str, CaseResult] = {}
        self._totals: list[Tally | Failure] = []  #: of the batch under way
        self._seconds = Counter[str]()

    def entries(self) -> Iterable[str]:
        return saving.run_entries(self.scenario)

    def demand(self) -> planning.Demand:
        batches = planning.plan(self.scenario, CPU)  # a GPU's are seldom smaller
        tasks = sum(math.ceil(batch.realizations / batch.runs) for batch in batches)
        together = planning.most_together(self.scenario)
        return planning.Demand(self.scenario.source, tasks, batches, together)

    def reopen(self, out: Path, summary: jobs.Facts) -> Result:
        self.was_finished = True
        return saving.open_result(out)

    def require_room(self) -> None:
        executor = self.resources.executor
        space = self.resources.space
        source = self.scenario.source
        costs = planning.costs(self.scenario, executor, max(1, executor.local_processes))
        if executor.local_processes:  # a scheduler's workers have memory of their own
            room.require_memory(source, costs.memory_bytes, executor.local_processes)
        if space is not None:
            room.require_disk(source, costs.disk_bytes - bytes_used(space.out), space.out)

    def set_up(self, begun: jobs.Facts | None) -> jobs.Facts:
        resources = self.resources
        facts = {}
        if resources.space is not None:
            facts = jobs.controller_facts(resources.space.out, self._controller, begun)
        self._interval = resources.interval(facts.get("controller"))

        if begun is not None:
            self._batches = planning.restore_plan(self.scenario, begun["plan"])
            self._designs = [
                saved_totals.read_designs(resources.setup_path(index), len(batch.cases))
                for index, batch in enumerate(self._batches)
            ]
        else:
            self._batches = planning.plan(self.scenario, resources.executor)
            # All designs come first, so that an unstable one is refused before any long work.
            with naming(self.scenario.source):
                self._designs = [
                    prepare([case.instrument for case in batch.cases], resources.threads)
                    for batch in self._batches
                ]
            if resources.space is not None:
                self._lay_out()

        self._saved = saved_totals.SavedTotals(resources.space, self._interval)
        self._finished = list(map(self._finished_realizations, range(len(self._batches))))
        for batch in self._batches:
            self._loops(batch, range(0))  # which keeps its files from now on
        self._batch_of = {x.cases[0].name: index for index, x in enumerate(self._batches)}
        return facts | {"plan": planning.describe_plan(self._batches)}

    def _stores(self, batch: planning.Batch) -> dict[str, Path]:
        space = self.resources.space
        if space is None:
            return {}
        return {x.name: space.files / x.name / folder.STREAMS for x in batch.cases if x.strides()}

    def _finished_realizations(self, index: int) -> int:
        """How many of a batch's realizations are done. None are, if any has lost its streams."""
        batch = self._batches[index]
        count = self._saved.finished(index)
        stores = self._stores(batch)
        if not (count and stores):
            return count
        totals = self._saved.totals(index, len(batch.cases))
        kept = {
            stores[case.name]: case
            for case, total in zip(batch.cases, totals, strict=True)
            if case.name in stores and not isinstance(total, Failure)
        }
        return count if next(self._saved.damaged_records(kept, range(count)), None) is None else 0

    def _loops(self, batch: planning.Batch, numbers: range) -> Loops:
        loops = Loops(batch.cases, numbers)
        space = self.resources.space
        if space is None:
            return loops
        return jobs.with_kept_first_stage(loops, space.saved / f"{batch.cases[0].name}.fits")

    def _lay_out(self) -> None:
        for index, batch in enumerate(self._batches):
            stores = self._stores(batch)
            first = batch.cases[0].instrument
            basis = basis_factors(first.pupil, first.stage.mirror) if stores else {}
            saved_totals.write_setup(self.resources.setup_path(index), self._designs[index], basis)
            for case in batch.cases:
                if case.name in stores:
                    create_store(stores[case.name], case, ("realization", case.realizations))

    def frames(self) -> tuple[int, int]:
        total = sum(batch.frames(batch.realizations) for batch in self._batches)
        return total, sum(map(planning.Batch.frames, self._batches, self._finished))

    def tasks(self) -> Iterator[Task]:
        for index, batch in enumerate(self._batches):
            stores = self._stores(batch)
            designs = self._designs[index]
            for numbers in batch.rounds(self._finished[index], batch.realizations):
                # Only a whole batch is skipped, so that its shape never hangs on the tasks' timing.
                is_over = all(case.name in self._failures for case in batch.cases)
                yield Task(
                    self._loops(batch, numbers),
                    batch.block_frames,
                    designs,
                    controller=None if designs else self._controller,
                    stores=stores,
                    basis=self.resources.setup_path(index) if stores else None,
                    lease=self.resources.lease(f"loops-{index}-{numbers.start}"),
                    interval=self._interval,
                    failures=dict(self._failures) if is_over else {},
                )

    def gather(self, task: Task, outcome: Outcome) -> None:
        index = self._batch_of[task.names[0]]
        batch = self._batches[index]
        self._seconds.update(outcome.stage_seconds)
        if not self._totals and self._finished[index]:
            self._totals = self._saved.totals(index, len(batch.cases))
        tallies = outcome.tallies
        self._totals = [_merged(total, tallies.pop(0)) for total in self._totals] or tallies

        for name, total in zip(task.names, self._totals, strict=True):
            if isinstance(total, Failure):
                self._note_failure(name, total.reason)
        self._saved.note(index, task.numbers.stop, self._totals, task.lease)
        if task.numbers.stop == batch.realizations:
            self._conclude(index, self._totals)
            self._totals = []

    def _note_failure(self, name: str, reason: str) -> None:
        self._failures[name] = reason
        if len(self._failures) == len(self.scenario.cases):
            raise SimulationError(" ".join(self._failures.values()))

    def _conclude(self, index: int, totals: Sequence[Tally | Failure]) -> None:
        """Turn the totals of a finished batch into its cases' results."""
        cases = {case.name: case for case in self.scenario.cases}
        designs: Sequence[Design | None] = self._designs[index] or [None] * len(totals)
        for spec, design, total in zip(self._batches[index].cases, designs, totals, strict=True):
            if isinstance(total, Failure):
                self._note_failure(spec.name, total.reason)
                continue
            try:
                self._results[spec.name] = case_result(cases[spec.name], design, total)
            except SimulationError as error:
                self._note_failure(spec.name, str(error))

    def finish(self, frames_per_second: float) -> Result:
        for index, batch in enumerate(self._batches):
            if self._finished[index] == batch.realizations:  # before it was resumed
                self._conclude(index, self._saved.totals(index, len(batch.cases)))
        executor = self.resources.executor
        cases = self.scenario.cases
        finished = tuple(self._results[case.name] for case in cases if case.name in self._results)
        return Result(
            self.scenario,
            finished,
            warnings=beyond_the_cases(arguments.all_warnings(self.scenario), finished),
            method="simulation",
            device=executor.kind,
            device_name=executor.name,
            frames_per_second=frames_per_second,
            # A GPU's stages only queue their work, so their times would mislead.
            stage_seconds=dict(self._seconds) if executor.kind == "cpu" else {},
            failed_cases=tuple(
                FailedCase(case.name, dict(case.settings), self._failures[case.name])
                for case in cases
                if case.name in self._failures
            ),
        )

    def publish(self, product: Result, space: Workspace) -> list[str]:
        if product.failed_cases:
            self._saved.save()  # first, so that a resumed run has no task that writes their streams
        for case in product.failed_cases:
            shutil.rmtree(space.files / case.name, ignore_errors=True)
        saving.save_result(product, space.files)
        troubles = write_report(space.files, lambda: run_report(product))
        space.publish(replace=True)
        return troubles
