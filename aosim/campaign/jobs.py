"""The one driver that plans, resumes, gathers and publishes a job.

Runs, data sets and evaluations are jobs. Each says what its tasks are and what becomes of their
outcomes. The driver finds the executor and the folder, and sees to it that nothing is lost.
"""

import abc
import contextlib
import dataclasses
import logging
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

from aosim.campaign.devices import TOO_SMALL, for_the_work
from aosim.campaign.executors import TaskExecutor, open_executor
from aosim.campaign.planning import Demand
from aosim.campaign.progress import FrameCounter
from aosim.campaign.tasks import Outcome, Task, checkpoint_seconds
from aosim.control.custom import fingerprint
from aosim.errors import InputError, warn, warn_of
from aosim.readers.mask_files import File
from aosim.results import folder
from aosim.results.workspace import Lease, Workspace, begun_on, was_begun
from aosim.scenario import arguments, revisions
from aosim.scenario.instrument import Instrument
from aosim.scenario.schema import Scenario
from aosim.support.atomic import replacing
from aosim.system.loops import Loops

Product = TypeVar("Product")
_NO_CONTROLLER = "none"  # in place of the fingerprint of one that the user brings
#: What a job's manifest or summary says of it, as JSON.
Facts = Mapping[str, Any]


@dataclass(frozen=True)
class Options:
    """Where and how a job is run. `aosim.simulate` describes each field."""

    out: str | os.PathLike[str] | None
    device: str
    force: bool
    resume: bool
    threads: int | None
    workers: int | None
    scheduler: str | None
    progress: arguments.Progress | None


@dataclass(frozen=True)
class Resources:
    """What the driver gives a job: its executor, its folder if any, and threads for its set-up."""

    executor: TaskExecutor
    space: Workspace | None
    threads: int

    def lease(self, name: str) -> Lease | None:
        """The right for the task of that `name` to save checkpoints, if there is a folder."""
        return None if self.space is None else self.space.lease(name)

    def interval(self, can_be_saved: object) -> float:
        """The seconds between the checkpoints of a task, which may have none."""
        return checkpoint_seconds() if self.space is not None and can_be_saved else math.inf

    def setup_path(self, index: int) -> Path:
        """The archive of the designs of one batch or controller."""
        assert self.space is not None
        (self.space.saved / "setup").mkdir(exist_ok=True)
        return self.space.saved / "setup" / f"{index}.npz"


class Job(abc.ABC, Generic[Product]):
    """Some work that is done in tasks. The driver calls its methods in the order of this class."""

    command: ClassVar[str]  #: of the command line, by which a folder knows what was begun in it
    resources: Resources

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    @abc.abstractmethod
    def entries(self) -> Iterable[str]:
        """The paths that it may write within its folder."""

    @abc.abstractmethod
    def demand(self) -> Demand:
        """How many tasks it has and how large they are, as it would be planned for a CPU."""

    def after_corrections(self, space: Workspace, corrected: str) -> None:
        """Deal with its unfinished work, some of whose physics has since been `corrected`."""
        warn(f"{space.out}: was begun with an earlier aosim, and starts again. {corrected}")
        space.start_again()

    @abc.abstractmethod
    def reopen(self, out: Path, summary: Facts) -> Product | None:
        """The finished product in the folder `out`, or None if the job has more to add to it."""

    @abc.abstractmethod
    def require_room(self) -> None:
        """Refuse work that fits neither the memory nor the disk."""

    @abc.abstractmethod
    def set_up(self, begun: Facts | None) -> Facts:
        """Plan and design new work, or take up what was `begun`. It returns the facts to keep."""

    @abc.abstractmethod
    def frames(self) -> tuple[int, int]:
        """Its frames over all loops, and how many of those were finished earlier."""

    @abc.abstractmethod
    def tasks(self) -> Iterator[Task]:
        """The tasks that are still to do."""

    @abc.abstractmethod
    def gather(self, task: Task, outcome: Outcome) -> None:
        """Take the next task's outcome. They come in order, so that sums round the same way."""

    @abc.abstractmethod
    def finish(self, frames_per_second: float) -> Product:
        """Its product, once all the outcomes are in."""

    @abc.abstractmethod
    def publish(self, product: Product, space: Workspace) -> list[str]:
        """Write its last files and move them all up. It returns any warnings about that."""


def controller_facts(out: Path, controller: Any, earlier: Facts | None) -> dict[str, Any]:
    """What the work in `out` keeps of the user's `controller`, which must be the `earlier` one."""
    identity = _NO_CONTROLLER if controller is None else fingerprint(controller)
    if identity is None:
        warn("The controller cannot be pickled, so this work saves no checkpoints.")
    if earlier is not None and earlier.get("controller", _NO_CONTROLLER) != identity:
        raise InputError(f"{out}: was begun with another controller. Give the same one.")
    return {"controller": identity}


def with_kept_first_stage(loops: Loops, copy: Path) -> Loops:
    """The loops with a `copy` of their first stage's saved controller, made in the first call.

    So work goes on with the controller that it began with, whatever becomes of the user's file.
    """
    first = loops.nominal.stages[0]
    if loops.nominal.upstream is None or first.controller.file is None:
        return loops
    if not copy.exists():
        with replacing(copy) as file:
            file.write(Path(first.controller.file.name).read_bytes())
    controller = dataclasses.replace(first.controller, file=File.named(str(copy)))

    def changed(instrument: Instrument) -> Instrument:
        stage = dataclasses.replace(instrument.stages[0], controller=controller)
        return dataclasses.replace(instrument, stages=(stage, *instrument.stages[1:]))

    cases = [case.with_instrument(changed(case.instrument)) for case in loops.cases]
    return Loops(cases, loops.numbers, list(map(changed, loops.episodes)))


def _corrected(job: Job[Any], facts: Facts) -> str:
    """A sentence on the corrections that touch the work with these `facts`, if any do."""
    corrections = revisions.corrections(job.scenario, facts)
    return revisions.described(corrections) if corrections else ""


def _finished(job: Job[Product], space: Workspace) -> Product | None:
    """Look at what the folder already holds, and return any product that is complete."""
    summary = space.finished()
    job.scenario = space.scenario
    if summary is not None:
        product = job.reopen(space.out, summary)
        if product is not None and _corrected(job, summary):
            warn(
                f"{space.out}: was made by an earlier aosim. {_corrected(job, summary)} For the "
                "corrected values, start afresh with --force."
            )
        if product is not None:
            return product
    if space.is_resumed and _corrected(job, space.facts):
        job.after_corrections(space, _corrected(job, space.facts))
    if space.is_resumed and space.facts["device"] != job.resources.executor.kind:
        begun = space.facts["device"]  # for which its checkpoints are laid out
        raise InputError(f"{space.out}: was begun on the {begun}. Resume it with --device {begun}.")
    return None


def _work(job: Job[Product], progress: arguments.Progress | None) -> Product:
    executor = job.resources.executor
    space = job.resources.space
    job.require_room()
    logging.getLogger("aosim").info("Device: %s (%s)", executor.kind, executor.name)
    facts = job.set_up(space.facts if space is not None and space.is_resumed else None)
    if space is not None:
        space.begin({"device": executor.kind, **facts})

    counter = FrameCounter(*job.frames(), progress)
    # Whatever happens, no task is still running when this ends.
    with contextlib.closing(executor.outcomes(job.tasks(), counter)) as outcomes:
        for task, outcome in outcomes:
            job.gather(task, outcome)
    return job.finish(counter.frames_per_second())


def drive(job: Job[Product], options: Options) -> Product:
    """Do a job from wherever it had got to, and return its product."""
    out = None if options.out is None else Path(options.out)
    if out is None and options.resume:
        raise InputError("resume: needs the folder to resume. Give out=...")
    if out is not None and not (options.resume or was_begun(out)):
        folder.require_free(out, job.entries(), options.force)

    threads = arguments.thread_count(options.threads)
    cluster = options.threads, options.workers, options.scheduler
    demand = job.demand()
    device = options.device
    if not (out is not None and options.resume and begun_on(out) == "gpu"):
        cases = [batch.cases[0] for batch in demand.batches]
        device = for_the_work(device, cases, demand.together)
    with open_executor(device, *cluster, demand) as executor:
        if device != options.device:
            logging.getLogger("aosim").info(TOO_SMALL)
        if out is None:
            job.resources = Resources(executor, None, threads)
            return _work(job, options.progress)

        with Workspace.open(
            out, job.scenario, job.command, job.entries(), options.force, options.resume
        ) as space:
            job.resources = Resources(executor, space, threads)
            product = _finished(job, space)
            if product is not None:
                return product
            product = _work(job, options.progress)
            troubles = job.publish(product, space)
    warn_of(troubles)
    return product
