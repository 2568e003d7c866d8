"""Groups cases and realizations into batches that fit the device."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from aosim import machine
from aosim.campaign import footprint, stages
from aosim.campaign.batch import observing_inputs
from aosim.device import Device
from aosim.errors import InputError
from aosim.results.streams import frame_bytes
from aosim.scenario import derived
from aosim.scenario.schema import Case, Scenario

_CPU_LOOPS = 4  # more no longer speeds the serial part, and costs memory
_GPU_SHARE = 0.85  # of its free memory; the rest is for the libraries and for fragments
_SMALLER = "Lower telescope.pixels, mirror.actuators, science.radius or science.sampling"


@dataclass(frozen=True)
class Batch:
    """Cases that step through the same turbulence, `runs` realizations at a time."""

    cases: Sequence[Case]
    runs: int
    block_frames: int

    def realizations(self) -> Iterator[range]:
        count = self.cases[0].setup.realizations
        return (range(i, min(i + self.runs, count)) for i in range(0, count, self.runs))

    def device_bytes(self, kind: str) -> float:
        setups = [case.setup for case in self.cases]
        return footprint.stepping_bytes(setups, self.runs, self.block_frames, kind)


@dataclass(frozen=True)
class Costs:
    """Frames over all cases and realizations, and the host's bytes at the peak and on disk."""

    frames: int
    memory_bytes: int
    disk_bytes: int


def block_frames(cases: Sequence[Case], kind: str) -> int:
    """On a CPU, few enough to stay in the cache; on a GPU, enough to make launches rare."""
    if kind == "gpu":  # each camera has launches of its own
        return 128 * len({observing_inputs(case.setup) for case in cases})
    return max(8, min(512, 2**21 // cases[0].setup.telescope.pixels ** 2))


def plan(scenario: Scenario, device: Device) -> list[Batch]:
    """The largest useful batches. One that does not fit a GPU even alone is refused."""
    groups = defaultdict(list)
    for case in scenario.cases:
        setup = case.setup
        timing = derived.analysed_frames(setup), setup.realizations, setup.loop.delay
        groups[stages.sensing_inputs(setup), timing].append(case)
    room = _GPU_SHARE * device.free_memory()
    batches = []
    for group in groups.values():
        group.sort(key=lambda case: observing_inputs(case.setup))
        while group:
            if device.kind == "gpu":
                batches.append(_largest_within(group, room, scenario.source))
            else:
                cases = group[:_CPU_LOOPS]
                runs = min(_CPU_LOOPS // len(cases), group[0].setup.realizations)
                batches.append(Batch(cases, runs, block_frames(cases, "cpu")))
            del group[: len(batches[-1].cases)]
    return batches


def _largest_within(group: Sequence[Case], room: float, source: str) -> Batch:
    """Give up realizations first, then cases, and then the length of a block."""
    count = group[0].setup.realizations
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
        elif batch.block_frames > 8:
            batch = Batch(batch.cases, 1, batch.block_frames // 2)
        else:
            raise InputError(
                f"{source}: needs about {machine.size_text(needed / _GPU_SHARE)} of memory on the "
                f"GPU, and {machine.size_text(room / _GPU_SHARE)} is free. {_SMALLER}, or use "
                "--device cpu."
            )
    return batch


def costs(scenario: Scenario, device: Device) -> Costs:
    """Worked out from the keys alone, so it answers at once whatever the size."""
    setups = [case.setup for case in scenario.cases]
    results = sum(map(footprint.result_bytes, setups))
    peak = max(
        footprint.host_bytes([c.setup for c in b.cases], b.runs, b.block_frames, device.kind)
        for b in plan(scenario, device)
    )
    frames = streams = 0
    for setup in setups:
        count = derived.analysed_frames(setup).stop
        frames += setup.realizations * count
        for name, stride in derived.strides(setup).items():
            streams += -(-count // stride) * (setup.realizations * frame_bytes(setup, name) + 8)
    return Costs(frames, round(peak + results), round(results + streams + 5e6))


def require_room(scenario: Scenario, device: Device, out: Path | None) -> None:
    """Refuse a run that cannot fit in memory, or in `out`."""
    require_costs(scenario, costs(scenario, device), out)


def require_costs(scenario: Scenario, needs: Costs, out: Path | None) -> None:
    if needs.memory_bytes > (free := machine.free_memory()):
        raise InputError(
            f"{scenario.source}: needs about {machine.size_text(needs.memory_bytes)} of memory, "
            f"and {machine.size_text(free)} is free. {_SMALLER}, or sweep fewer cases."
        )
    if out is not None and needs.disk_bytes > (free := machine.free_disk(out)):
        raise InputError(
            f"{scenario.source}: needs about {machine.size_text(needs.disk_bytes)} of disk, and "
            f"{out} has {machine.size_text(free)} free. Use a larger stride or fewer streams in "
            "[record], a shorter duration, or another disk."
        )
