"""Holds controllers against each other on the same episodes."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from pathlib import Path
from typing import Any

import numpy as np

from aosim.analysis.lifetime import estimate_lifetime
from aosim.backends.cpu.device import CPU
from aosim.campaign import jobs, planning, saved_totals
from aosim.campaign.tasks import Outcome, Task
from aosim.control.design import Design
from aosim.errors import InputError, keeping_warnings, naming, warn_of
from aosim.extend import Coronagraph, SensorOptics
from aosim.readers.quantities import Count
from aosim.readers.values import read_choice
from aosim.report.evaluation_page import evaluation_report
from aosim.report.writing import write_report
from aosim.results import archives, folder, saving
from aosim.results.evaluation import Evaluation, Score
from aosim.results.workspace import Workspace
from aosim.scenario import arguments, cautions, own_optics
from aosim.scenario.instrument import Instrument
from aosim.scenario.randomize import episode_instrument, harshest
from aosim.scenario.schema import Scenario
from aosim.system import room
from aosim.system.loops import Loops
from aosim.system.observers import Failure, Tally
from aosim.system.preparing import approximations, calibrate, design_controllers
from aosim.training.contestants import Contestant, contestants

_SCORES = "scores.npz"


@keeping_warnings()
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
    numbers = _numbers(episodes)
    entrants = contestants(scenario, controllers, **optics)
    try:
        design = read_choice(design, ("nominal", "each"))
    except ValueError as error:
        raise InputError(f"design: {error}") from None
    arguments.warn_of_unused(scenario, "an evaluation", ("realizations", "model"))
    hardest = [harshest(entrant.setup, scenario.randomize) for entrant in entrants]
    warn_of((x for x in cautions.warnings(hardest) if x not in scenario.warnings), scenario.source)
    options = jobs.Options(out, device, force, resume, threads, workers, scheduler, progress)
    contest = _Contest(scenario, entrants, numbers, design)
    evaluation = jobs.drive(contest, options)
    if not contest.was_finished:
        warn_of(evaluation.warnings)
    return evaluation


def _numbers(episodes: Any) -> list[int]:
    if isinstance(episodes, Set):
        episodes = sorted(episodes)
    elif isinstance(episodes, Iterator):
        episodes = list(episodes)
    try:
        if np.ndim(episodes) == 0:
            return list(range(Count(1, 10**6)(episodes)))
        numbers = [Count(0, 2**31 - 1)(x) for x in np.asarray(episodes).tolist()]
    except ValueError as error:
        raise InputError(f"episodes: {error}") from None
    if not numbers or len(set(numbers)) < len(numbers):
        raise InputError("episodes: needs some numbers, with none twice. Or give their count.")
    return numbers


def _score(instrument: Instrument, tally: Tally | Failure) -> Score:
    if isinstance(tally, Failure):
        return Score(remark=tally.reason)
    if not (np.isfinite(tally.intensity.variances).all() and tally.peak > 0):
        return Score(remark="Its images were not finite.")
    hole = instrument.dark_hole()
    found = estimate_lifetime(tally.intensity, instrument.stage.rate, hole.shape, tally.peak)
    return Score(
        cost=float(np.median((found.variance * found.lifetime)[hole])),
        contrast=float(np.median(found.mean[hole])),
        lifetime=float(np.median(found.lifetime[hole])),
        strehl=tally.strehl,
        remark=" ".join(tally.health.warnings()),
    )


class _Contest(jobs.Job[Evaluation]):
    """The job of an evaluation: a task for each episode and controller."""

    command = "evaluate"

    def __init__(
        self, scenario: Scenario, entrants: Sequence[Contestant], numbers: list[int], design: str
    ) -> None:
        super().__init__(scenario)
        self.was_finished = False
        self._entrants = entrants
        self._numbers = numbers
        self._design = design
        self._pairs = [(number, index) for number in numbers for index in range(len(entrants))]
        self._contest = {
            "episodes": numbers,
            "design": design,
            "controllers": [[entrant.name, entrant.identity] for entrant in entrants],
        }
        self._scores: list[Score] = []  #: in the order of the pairs
        self._learnt: dict[str, list[Any]] = {}

    def entries(self) -> Iterable[str]:
        return folder.SUMMARY, folder.SCENARIO, folder.EVALUATION, folder.REPORT

    def demand(self) -> planning.Demand:
        batches = [planning.alone(entrant.case, "cpu") for entrant in self._entrants]
        return planning.Demand(self.scenario.source, len(self._pairs), batches)

    def _require_same_contest(self, out: Path, facts: jobs.Facts) -> None:
        if facts["contest"] != self._contest:
            raise InputError(
                f"{out}: was begun with other controllers, episodes or design. Give the same, or "
                "start afresh with --force."
            )

    def reopen(self, out: Path, summary: jobs.Facts) -> Evaluation:
        self._require_same_contest(out, summary)
        self.was_finished = True
        return saving.open_evaluation(out, self.scenario)

    def require_room(self) -> None:
        executor = self.resources.executor
        if executor.local_processes:
            needed = executor.local_processes * self.demand().task_bytes(executor.kind)
            room.require_memory(self.scenario.source, needed, executor.local_processes)

    def _nominal_design(self, entrant: Contestant) -> list[Design]:
        """A controller's design for all episodes, or none if each task makes its own."""
        instrument = entrant.case.instrument
        threads = self.resources.threads
        with naming(f"{self.scenario.source}: controller {entrant.name!r}"):
            calibrate(CPU, instrument, None, threads)  # once, before any worker needs it
            if entrant.controller is not None or self._design == "each":
                return []
            return design_controllers([instrument], threads)

    def set_up(self, begun: jobs.Facts | None) -> jobs.Facts:
        # A user's controller is given the sensor's image, and pairs need the same noise.
        if self.scenario.exact or any(x.controller is not None for x in self._entrants):
            self._entrants = [x.without_shortcuts() for x in self._entrants]

        space = self.resources.space
        if space is not None and begun is not None:
            self._require_same_contest(space.out, begun)
            paths = map(self.resources.setup_path, range(len(self._entrants)))
            self._designs = [saved_totals.read_designs(path, 1) for path in paths]
            self._scores = _read_scores(space.saved / _SCORES)
            return {}

        self._designs = [self._nominal_design(entrant) for entrant in self._entrants]
        if space is not None:
            for index, designs in enumerate(self._designs):
                saved_totals.write_setup(self.resources.setup_path(index), designs, {})
        return {"contest": self._contest}

    def frames(self) -> tuple[int, int]:
        frames = self._entrants[0].case.frames
        return frames * len(self._pairs), frames * len(self._scores)

    def tasks(self) -> Iterator[Task]:
        for number, index in self._pairs[len(self._scores) :]:
            entrant = self._entrants[index]
            episode = episode_instrument(entrant.setup, self.scenario.randomize, number)
            loops = Loops([entrant.case], [number], [episode])
            if self.resources.space is not None:
                copy = self.resources.space.saved / folder.FIRST_CONTROLLER
                loops = jobs.with_kept_first_stage(loops, copy)
            yield Task(
                loops,
                planning.block_frames([entrant.case], self.resources.executor.kind),
                self._designs[index],
                entrant.controller,
                lease=self.resources.lease(f"episode-{number}-{index}"),
                interval=self.resources.interval(entrant.identity),
            )

    def gather(self, task: Task, outcome: Outcome) -> None:
        (tally,) = outcome.tallies
        self._scores.append(_score(task.loops.nominal, tally))
        if isinstance(tally, Tally) and tally.controllers:
            self._learnt.setdefault(task.names[0], []).extend(tally.controllers)
        if self.resources.space is not None and task.lease is not None:
            text = np.array(json.dumps(self._scores))
            archives.write_archive(self.resources.space.saved / _SCORES, [("scores", text)])
            task.lease.remove_files()

    def finish(self, frames_per_second: float) -> Evaluation:
        count = len(self._entrants)
        scores = {x.name: tuple(self._scores[i::count]) for i, x in enumerate(self._entrants)}
        return Evaluation(self.scenario, tuple(self._numbers), self._design, scores, self._learnt)

    def publish(self, product: Evaluation, space: Workspace) -> list[str]:
        executor = self.resources.executor
        taken = approximations(self._entrants[0].case, has_users_controller=False)
        facts = {
            "contest": self._contest,
            "approximations": taken,
            "device": executor.kind,
            "device_name": executor.name,
        }
        warnings = arguments.all_warnings(self.scenario)
        saving.save_evaluation(product, facts | {"warnings": warnings}, space.files)
        troubles = write_report(space.files, lambda: evaluation_report(product, warnings))
        space.publish(replace=True)
        return troubles


def _read_scores(path: Path) -> list[Score]:
    if not archives.is_whole(path):
        return []
    with archives.read_archive(path) as arrays:
        return [Score(*fields) for fields in json.loads(str(arrays["scores"]))]
