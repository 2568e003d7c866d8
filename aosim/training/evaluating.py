"""Holds controllers against each other on the same episodes."""

import contextlib
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aosim.analysis.lifetime import estimate_lifetime
from aosim.backends.cpu.device import CPU
from aosim.campaign import executors, planning, saved_totals
from aosim.campaign.progress import FrameCounter
from aosim.campaign.tasks import Task, checkpoint_seconds
from aosim.control.design import Design
from aosim.errors import InputError, warn
from aosim.extend import Coronagraph, SensorOptics
from aosim.readers.quantities import Count
from aosim.readers.values import read_choice
from aosim.results import archives, folder, saving
from aosim.results.evaluation import Evaluation, Score
from aosim.results.workspace import Workspace, was_begun
from aosim.scenario import arguments, checks, derived, own_optics
from aosim.scenario.randomize import episode_setup
from aosim.scenario.schema import Scenario, Setup
from aosim.support import machine
from aosim.system.observers import Failure, Tally
from aosim.system.preparing import calibrate, design_controllers
from aosim.system.realizations import Realization
from aosim.training.contestants import Contestant, contestants

_ENTRIES = folder.SUMMARY, folder.SCENARIO, folder.EVALUATION, folder.REPORT


def evaluate(
    scenario: Scenario,
    controllers: Mapping[str, Any],
    episodes: int | Iterable[int] = 20,
    out: str | os.PathLike[str] | None = None,
    *,
    design: str = "nominal",
    sensor: SensorOptics | None = None,
    coronagraph: Coronagraph | None = None,
    device: str = "auto",
    force: bool = False,
    resume: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: arguments.Progress | None = None,
) -> Evaluation:
    """Score `controllers` on the same episodes of a scenario, with the same sensor and noise.

    Each is a kind's name, the path of a saved controller, or your own object, of which each episode
    gets a fresh copy. The first is the baseline. `episodes` is a count, or a list of their numbers.
    `design` is "nominal" to design the kinds once for the scenario's own sky, or "each" for every
    episode's. The other arguments are those of `simulate`.
    """
    arguments.require_one_case(scenario, "evaluate")
    optics = {"sensor": sensor, "coronagraph": coronagraph}
    scenario = own_optics.with_own_kinds(scenario, **optics)
    numbers, entrants = _numbers(episodes), contestants(scenario, controllers, **optics)
    try:
        design = read_choice(design, ("nominal", "each"))
    except ValueError as error:
        raise InputError(f"design: {error}") from None
    arguments.warn_of_unused(scenario, "an evaluation", ("realizations", "model"))
    for doubt in checks.doubts([x.case.setup for x in entrants]):
        warn(f"{scenario.source}: {doubt}")
    if out is None and resume:
        raise InputError("resume: needs the folder to resume. Give out=...")
    if out is not None and not (resume or was_begun(Path(out))):
        folder.require_free(Path(out), _ENTRIES, force)

    contest = {
        "episodes": numbers,
        "design": design,
        "controllers": [[x.case.name, x.identity] for x in entrants],
    }
    batches = [
        planning.Batch([x.case], 1, planning.block_frames([x.case], "cpu")) for x in entrants
    ]
    demand = planning.demand(scenario.source, len(numbers) * len(entrants), batches)
    with contextlib.ExitStack() as stack:
        executor = stack.enter_context(
            executors.open_executor(device, threads, workers, scheduler, demand)
        )
        if executor.local_processes:
            needed = executor.local_processes * demand.task_bytes(executor.kind)
            planning.require_memory(scenario.source, needed, executor.local_processes)
        space = None
        if out is not None:
            space = stack.enter_context(
                Workspace.open(Path(out), scenario, "evaluate", _ENTRIES, force, resume)
            )
            finished = space.finished()
            if (finished or space.facts).get("contest", contest) != contest:
                raise InputError(
                    f"{out}: was begun with other controllers, episodes or design. Give the same, "
                    "or start afresh with --force."
                )
            if finished is not None:
                return saving.open_evaluation(Path(out), scenario)
        executors.announce(executor)
        work = _Contest(scenario, entrants, numbers, executor, space)
        designs = work.prepare(contest, threads or machine.cores())
        evaluation, trouble = (
            Evaluation(scenario, tuple(numbers), design, *work.run(designs, progress)),
            None,
        )
        if space is not None:
            facts = {"contest": contest, "device": executor.kind, "device_name": executor.name}
            trouble = saving.save_evaluation(evaluation, facts, space.files)
            space.publish(replace=True)
    for doubt in (*evaluation.warnings, *filter(None, [trouble])):
        warn(doubt)
    return evaluation


def _numbers(episodes: Any) -> list[int]:
    try:
        if np.ndim(episodes) == 0:
            return list(range(Count(1, 10**6)(episodes)))
        numbers = [Count(0, 2**31 - 1)(x) for x in np.asarray(episodes).tolist()]
    except ValueError as error:
        raise InputError(f"episodes: {error}") from None
    if not numbers or len(set(numbers)) < len(numbers):
        raise InputError("episodes: needs some numbers, with none twice. Or give their count.")
    return numbers


def _score(setup: Setup, tally: Tally | Failure) -> Score:
    if isinstance(tally, Failure):
        return Score(remark=tally.reason)
    if not (np.isfinite(tally.intensity.variances).all() and tally.peak > 0):
        return Score(remark="Its images were not finite.")
    hole = derived.dark_hole(setup)
    found = estimate_lifetime(tally.intensity, setup.loop.rate, hole.shape, tally.peak)
    cost, contrast, lifetime = (
        float(np.median(x[hole]))
        for x in (found.variance * found.lifetime, found.mean, found.lifetime)
    )
    return Score(cost, contrast, lifetime, tally.strehl, " ".join(tally.health.doubts()))


class _Contest:
    """One task for each episode and controller, whose scores a workspace keeps as they come."""

    def __init__(
        self,
        scenario: Scenario,
        entrants: Sequence[Contestant],
        numbers: Sequence[int],
        executor: executors.TaskExecutor,
        space: Workspace | None,
    ) -> None:
        self._scenario, self._entrants, self._executor, self._space = (
            scenario,
            entrants,
            executor,
            space,
        )
        self._pairs = [(number, index) for number in numbers for index in range(len(entrants))]

    def prepare(self, contest: Mapping[str, Any], threads: int) -> list[list[Design]]:
        """Each controller's nominal design, or none if the tasks make their own."""
        space, designs = self._space, []
        is_resumed = space is not None and "contest" in space.facts
        for index, (case, own, _) in enumerate(self._entrants):
            path = space and space.saved / "setup" / f"{index}.npz"
            if path and is_resumed:
                designs.append(saved_totals.read_designs(path, 1))
                continue
            try:
                calibrate(CPU, case.stage, None, threads)  # once, before any worker needs it
                is_nominal = own is None and contest["design"] == "nominal"
                designs.append(design_controllers([case.stage], threads) if is_nominal else [])
            except InputError as error:
                raise InputError(
                    f"{self._scenario.source}: controller {case.name!r}: {error}"
                ) from None
            if path:
                path.parent.mkdir(exist_ok=True)
                saved_totals.write_setup(path, designs[-1], {})
        if space is not None and is_resumed:
            arguments.require_device(space, self._executor.kind)
        elif space is not None:
            space.begin(self._scenario, {"contest": contest, "device": self._executor.kind})
        return designs

    def _tasks(self, designs: Sequence[Sequence[Design]], first: int) -> Iterator[Task]:
        for number, index in self._pairs[first:]:
            (case, own, identity), space = self._entrants[index], self._space
            yield Task(
                [case],
                [
                    Realization(
                        episode_setup(case.setup, self._scenario.randomize, number).last_stage,
                        number,
                    )
                ],
                planning.block_frames([case], self._executor.kind),
                designs[index],
                own,
                lease=space.lease(f"episode-{number}-{index}") if space else None,
                interval=checkpoint_seconds() if space and identity else math.inf,
            )

    def _saved_scores(self) -> list[Score]:
        if self._space is None or not archives.is_whole(path := self._space.saved / "scores.npz"):
            return []
        with archives.read_archive(path) as arrays:
            return [Score(*x) for x in json.loads(str(arrays["scores"]))]

    def run(
        self, designs: Sequence[Sequence[Design]], progress: arguments.Progress | None
    ) -> tuple[dict[str, tuple[Score, ...]], dict[str, list[Any]]]:
        """Each controller's scores, and the copies of the user's own."""
        scores, names = self._saved_scores(), [x.case.name for x in self._entrants]
        frames, learnt = (
            derived.analysed_frames(self._entrants[0].case.stage).stop,
            dict[str, list[Any]](),
        )
        counter = FrameCounter(frames * len(self._pairs), frames * len(scores), progress)
        with contextlib.closing(
            self._executor.outcomes(self._tasks(designs, len(scores)), counter)
        ) as outcomes:
            for task, outcome in outcomes:
                (tally,), (case,) = outcome.tallies, task.cases
                scores.append(_score(case.stage, tally))
                if isinstance(tally, Tally) and tally.controllers:
                    learnt.setdefault(case.name, []).extend(tally.controllers)
                if self._space is not None and task.lease is not None:
                    archives.write_archive(
                        self._space.saved / "scores.npz", [("scores", np.array(json.dumps(scores)))]
                    )
                    task.lease.remove_files()
        return {
            name: tuple(scores[index :: len(names)]) for index, name in enumerate(names)
        }, learnt
