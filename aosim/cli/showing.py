"""The output of `aosim show`."""

import dataclasses
from typing import Any

from aosim.backends.cpu.device import CPU
from aosim.campaign.planning import costs
from aosim.errors import InputError, warn
from aosim.readers import files
from aosim.scenario import writing
from aosim.scenario.schema import Scenario
from aosim.support.machine import size_text
from aosim.system.room import require_memory


def bundled() -> dict[str, str]:
    """Each bundled scenario's description: the comment on its first line."""
    return {
        name: path.read_text(encoding="utf-8").splitlines()[0].lstrip("# ")
        for name, path in files.bundled().items()
    }


def _costs(scenario: Scenario) -> dict[str, Any]:
    needs = costs(scenario, CPU)
    try:
        require_memory(scenario.source, needs.memory_bytes)
    except InputError as error:  # it may be meant for another machine
        warn(str(error))
    return dataclasses.asdict(needs)


def _time_text(seconds: float) -> str:
    """A time to about two digits, in the largest unit that suits it."""
    for unit, size in ("days", 86400), ("h", 3600), ("min", 60):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def cost_text(scenario: Scenario) -> str:
    """A scenario's frames, memory, disk and time, in one line."""
    needs = _costs(scenario)
    return (
        f"Cost: {needs['frames']:,} frames, about {size_text(needs['memory_bytes'])} of memory "
        f"and {size_text(needs['disk_bytes'])} of disk. On this machine's CPU it takes about "
        f"{_time_text(needs['seconds'])}, and {_time_text(needs['set_up_seconds'])} more the "
        "first time"
    )


def as_json(scenario: Scenario) -> dict[str, Any]:
    """The resolved scenario and its costs, for JSON."""
    return writing.to_json(scenario) | {"costs": _costs(scenario)}


def as_text(scenario: Scenario) -> str:
    """The resolved scenario, with all else in comments, so that it can be saved and run."""
    lines = []
    for case in scenario.cases:
        figures = (f"{name} {value:.4g}" for name, value in writing.overview(case.setup).items())
        lines += [f"# Case {case.name}", f"#   {', '.join(figures)}"]
    lines.append(f"# {cost_text(scenario)}")
    return writing.to_toml(scenario) + "\n" + "\n".join(lines)
