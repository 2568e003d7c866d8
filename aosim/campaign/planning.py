"""Groups cases and realizations into batches that fit the device."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from aosim.backends.cpu.device import CPU
from aosim.errors import InputError
from aosim.loop.pipeline import BLOCK_PIXELS
from aosim.results.streams import stored_bytes
from aosim.scenario import derived, kinds
from aosim.scenario.schema import WIENER_KINDS, Case, Scenario
from aosim.scenario.sky import sky_inputs
from aosim.support import machine
from aosim.system import memory
from aosim.system.cameras import observing_inputs
from aosim.system.sensors import sensing_inputs

_CPU_LOOPS = 4  # more no longer speeds the serial part, and costs memory
_GPU_SHARE = 0.85  # of its free memory; the rest is for the libraries and for fragments
SMALLER = "lower telescope.pixels, mirror.actuators, science.radius or science.sampling"


class Capacity(Protocol):
    """What a plan needs to know of a device, which may be a worker's."""

    kind: str

    def free_memory(self) -> int:
        """The device's free memory, in bytes."""


@dataclass(frozen=True)
class Batch:
    """Cases that step through the same turbulence, `runs` realizations at a time."""

    cases: Sequence[Case]
    runs: int
    block_frames: int

    def realizations(self, first: int = 0) -> Iterator[range]:
        """The realizations of each of its tasks, from the `first` on."""
        count = self.cases[0].stage.realizations
        return (range(i, min(i + self.runs, count)) for i in range(first, count, self.runs))

    def frames(self, realizations: int) -> int:
        """Its frames over all its cases, in that many realizations."""
        return len(self.cases) * realizations * derived.analysed_frames(self.cases[0].stage).stop

    def device_bytes(self, kind: str) -> float:
        """The memory that one of its tasks takes on that `kind` of device."""
        setups = [case.stage for case in self.cases]
        return memory.stepping_bytes(setups, self.runs, self.block_frames, kind)


@dataclass(frozen=True)
class Costs:
    """What a run will take.

    Frames over all cases and realizations, and the host's bytes at the peak and on disk.
    """

    frames: int
    memory_bytes: int
    disk_bytes: int


def block_frames(cases: Sequence[Case], kind: str) -> int:
    """The frames in one block.

    On a CPU, few enough to stay in the cache; on a GPU, enough to make launches rare.
    """
    setup = cases[0].stage
    widest = max(setup.telescope.pixels, kinds.sensor(setup).side(setup))
    count = max(8, min(512, BLOCK_PIXELS // widest**2))
    if kind == "gpu":  # each camera has launches of its own
        count = 128 * len({observing_inputs(case.stage) for case in cases})
    return derived.whole_frames(setup, count)


def plan(scenario: Scenario, device: Capacity) -> list[Batch]:
    """The largest useful batches. One that does not fit a GPU even alone is refused."""
    groups = defaultdict(list)
    for case in scenario.cases:
        setup = case.stage
        timing = derived.analysed_frames(setup), setup.realizations, derived.lag(setup)
        sky = setup.atmosphere.changes, setup.atmosphere.r0, sky_inputs(setup)
        parts = setup.sensor.gain, setup.mirror.stroke, setup.mirror.shift, setup.mirror.rotation
        controller = setup.controller
        family = (
            controller.kind in ("custom", *WIENER_KINDS) and controller.kind,
            controller.kind == "adaptive" and (derived.schedule(setup), controller.taps),
        )
        groups[sensing_inputs(setup), timing, sky, parts, family].append(case)
    room = _GPU_SHARE * device.free_memory()
    batches = []
    for group in groups.values():
        group.sort(key=lambda case: observing_inputs(case.stage))
        while group:
            if device.kind == "gpu":
                batches.append(
                    _largest_within(group, group[0].stage.realizations, room, scenario.source)
                )
            else:
                cases = group[:_CPU_LOOPS]
                runs = min(_CPU_LOOPS // len(cases), group[0].stage.realizations)
                batches.append(Batch(cases, runs, block_frames(cases, "cpu")))
            del group[: len(batches[-1].cases)]
    return batches


def plan_episodes(scenario: Scenario, device: Capacity, most: int) -> Batch:
    """The batch for a data set, with up to `most` episodes at a time."""
    if device.kind == "gpu":
        return _largest_within(
            scenario.cases, most, _GPU_SHARE * device.free_memory(), scenario.source
        )
    return Batch(scenario.cases, most, block_frames(scenario.cases, "cpu"))


def describe_plan(batches: Sequence[Batch]) -> list[dict[str, Any]]:
    """The batches as JSON, since a resumed run must keep them whatever memory is free."""
    return [vars(batch) | {"cases": [case.name for case in batch.cases]} for batch in batches]


def restore_plan(scenario: Scenario, described: Sequence[dict[str, Any]]) -> list[Batch]:
    """The batches that `describe_plan` described."""
    cases = {case.name: case for case in scenario.cases}
    return [
        Batch([cases[name] for name in x["cases"]], x["runs"], x["block_frames"]) for x in described
    ]


def _largest_within(group: Sequence[Case], count: int, room: float, source: str) -> Batch:
    """Give up realizations first, then cases, and then the length of a block."""
    batch = Batch(list(group), count, block_frames(group, "gpu"))
    while (needed := batch.device_bytes("gpu")) > room:
        if batch.runs > 1:
            rounds = -(-count // int(batch.runs * 0.9))
            batch = Batch(
                batch.cases, -(-count // rounds), batch.block_frames
            )  # rounds of equal size
        elif len(batch.cases) > 1:
            cases = batch.cases[: (len(batch.cases) + 1) // 2]
            batch = Batch(cases, 1, block_frames(cases, "gpu"))
        elif (
            shorter := derived.whole_frames(group[0].stage, max(8, batch.block_frames // 2))
        ) < batch.block_frames:
            batch = Batch(batch.cases, 1, shorter)
        else:
            raise InputError(
                f"{source}: needs about {machine.size_text(needed / _GPU_SHARE)} of memory on the "
                f"GPU, and {machine.size_text(room / _GPU_SHARE)} is free. Use --device cpu, or "
                f"{SMALLER}."
            )
    return batch


def _task_bytes(batches: Sequence[Batch], kind: str) -> float:
    """The host's memory at the peak of the largest task."""
    return max(
        memory.host_bytes([c.stage for c in b.cases], b.runs, b.block_frames, kind) for b in batches
    )


def costs(scenario: Scenario, device: Capacity, processes: int = 1) -> Costs:
    """The frames, memory and disk that a run will take.

    Worked out from the keys alone, so it answers at once whatever the size.
    """
    setups, batches = [case.stage for case in scenario.cases], plan(scenario, device)
    results, peak = sum(map(memory.result_bytes, setups)), _task_bytes(batches, device.kind)
    frames = sum(batch.frames(batch.cases[0].stage.realizations) for batch in batches)
    streams = sum(setup.realizations * stored_bytes(setup) for setup in setups)
    # The running totals, and each task's checkpoint beside the one that replaces it.
    state = max(len(b.cases) * b.runs * memory.state_bytes(b.cases[0].stage) for b in batches)
    checkpoints = 3 * results + 2 * processes * state
    return Costs(
        frames, round(processes * peak + results), round(results + streams + checkpoints + 5e6)
    )


class Demand(NamedTuple):
    """What is known of some work before any worker has started.

    It has at most so many `tasks`. `task_bytes` is one's memory on the host, by kind of device.
    """

    source: str
    tasks: int
    task_bytes: Callable[[str], float]


def demand(source: str, tasks: int, batches: Sequence[Batch]) -> Demand:
    """The demand of so many `tasks`, none of which is larger than one of the `batches`."""
    return Demand(source, tasks, functools.partial(_task_bytes, batches))


def run_demand(scenario: Scenario) -> Demand:
    """The demand of a run, as it is planned for a CPU. A GPU's batches are seldom smaller."""
    batches = plan(scenario, CPU)
    tasks = sum(-(-batch.cases[0].stage.realizations // batch.runs) for batch in batches)
    return demand(scenario.source, tasks, batches)


def dataset_demand(scenario: Scenario, episodes: int) -> Demand:
    """The demand of a data set."""
    batch = plan_episodes(scenario, CPU, 1)
    return demand(scenario.source, episodes, [batch])


def require_room(
    scenario: Scenario, device: Capacity, out: Path | None, processes: int = 1, used: int = 0
) -> None:
    """Refuse a run that cannot fit in memory, or in `out`, where `used` bytes of it already are.

    With no `processes` here, its tasks run on a scheduler's workers, whose memory is their own.
    """
    needs = costs(scenario, device, max(1, processes))
    if processes:
        require_memory(scenario.source, needs.memory_bytes, processes)
    require_disk(scenario.source, needs.disk_bytes - used, out)


def require_memory(source: str, needed: float, processes: int = 1) -> None:
    """Refuse work for which so many `processes` need more bytes in all than are free."""
    if needed <= (free := machine.free_memory_for(processes)):
        return
    fitting, cure = int(free / needed * processes), f"{machine.more_memory()}, or {SMALLER}"
    if fitting:
        cure = f"That is for {processes} workers. Use no more than --workers {fitting}"
    raise InputError(
        f"{source}: needs about {machine.size_text(needed)} of memory, and "
        f"{machine.size_text(free)} is free. {cure}."
    )


def require_disk(
    source: str, needed: float, out: Path | None, fewer: str = "fewer realizations"
) -> None:
    """Refuse work that needs more bytes than the disk of `out` has free."""
    if out is not None and needed > (free := machine.free_disk(out)):
        raise InputError(
            f"{source}: needs about {machine.size_text(needed)} of disk, and {out} has "
            f"{machine.size_text(free)} free. Use a larger stride or fewer streams in [record], a "
            f"shorter duration, {fewer}, or another disk."
        )
