"""What the long-running functions have in common: their arguments, progress and warnings."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from aosim.control.custom import fingerprint
from aosim.errors import InputError, warn
from aosim.results.types import Result
from aosim.results.workspace import Workspace
from aosim.scenario import derived
from aosim.scenario.loading import with_custom_controller
from aosim.scenario.schema import Scenario, Setup
from aosim.support import machine

#: Told of the work done and of the work in all.
Progress = Callable[[int, int], None]


def require_scenario(scenario: object, function: str) -> None:
    """Refuse anything but a loaded scenario as the argument of `function`."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"{function} needs a loaded scenario: use aosim.load({scenario!r}).")


def require_one_case(scenario: Scenario, caller: str) -> None:
    """Refuse a sweep, which `caller` cannot run."""
    require_scenario(scenario, caller)
    if len(scenario.cases) > 1:
        swept = ", ".join(key for key, _ in scenario.cases[0].settings)
        raise InputError(
            f"{scenario.source}: sweep: makes {len(scenario.cases)} cases, and only one can be run "
            f"this way. Set {swept} to one value each, or use [randomize]."
        )


def require_no_streams(scenario: Scenario) -> None:
    """Refuse a scenario that records, for a call that has no folder."""
    if names := dict.fromkeys(name for x in scenario.cases for name in derived.strides(x.stage)):
        off = {f"record.{x}": 0 for x in names if x != "counts"}
        both = off | dict.fromkeys(["detector.exposure"] * ("counts" in names))
        both |= {"record.average_intensity": None} if scenario.record.average_intensity else {}
        raise InputError(
            f"{scenario.source}: [record] or [detector] needs a folder to write to. Give out=..., "
            f"or turn the streams off by loading it with the overrides {both}."
        )


def require_own_controllers(scenario: Scenario) -> None:
    """Refuse a scenario that needs the user's controller where none was given."""
    if any(case.stage.controller.kind == "custom" for case in scenario.cases):
        raise InputError(
            f'{scenario.source}: controller.kind: "custom" is your own object, which only '
            "aosim.simulate or aosim.write_dataset can run, as controller=... Use those, or "
            "another kind."
        )


def with_controller(scenario: Scenario, controller: Any) -> Scenario:
    """The scenario for a call that was given the user's own `controller`, or None."""
    if controller is None:
        require_own_controllers(scenario)
        return scenario
    fingerprint(controller)
    return with_custom_controller(scenario)


def controller_facts(
    out: Path, controller: Any, earlier: Mapping[str, Any] | None
) -> dict[str, Any]:
    """What the work in `out` keeps of its controller, which must be the `earlier` one."""
    own = "none" if controller is None else fingerprint(controller)
    if own is None:
        warn("The controller cannot be pickled, so this work saves no checkpoints.")
    if earlier is not None and earlier.get("controller", "none") != own:
        raise InputError(f"{out}: was begun with another controller. Give the same one.")
    return {"controller": own}


def require_device(space: Workspace, kind: str) -> None:
    """Refuse to resume on another kind of device, for which the checkpoints are not laid out."""
    if (begun := space.facts["device"]) != kind:
        raise InputError(f"{space.out}: was begun on the {begun}. Resume it with --device {begun}.")


def warn_of_unused(scenario: Scenario, what: str, names: Iterable[str]) -> None:
    """Warn of those top-level keys and tables that the scenario sets, but `what` does not use."""
    for name in names:
        if name == "randomize":
            is_set = bool(scenario.randomize)
        else:
            is_set = any(
                getattr(case.stage, name) != getattr(Setup(), name) for case in scenario.cases
            )
        if is_set:
            label = name if name == "realizations" else f"[{name}]"
            warn(f"{scenario.source}: {label} has no effect on {what}.")


def thread_count(threads: int | None) -> int:
    """How many threads to use: one for each core, unless a number is given."""
    if threads is not None and threads < 1:
        raise InputError(f"threads: {threads} is too few. Give 1 or more.")
    return threads or machine.cores()


def counter(total: int, progress: Progress | None) -> Callable[[int], None]:
    """A function that takes each further amount of work done, and tells `progress`."""
    done = 0

    def advance(amount: int) -> None:
        nonlocal done
        done += amount
        if progress is not None:
            progress(done, total)

    return advance


def warn_of_doubts(result: Result, trouble: str | None = None) -> None:
    """Issue each of the cases' warnings once, and any `trouble` with the report."""
    if trouble:
        warn(trouble)
    names = defaultdict(list)
    for case in result.cases:
        for doubt in case.warnings:
            names[doubt].append(case.name)
    for doubt, cases in names.items():
        where = "every case" if 1 < len(cases) == len(result.cases) else ", ".join(cases)
        warn(f"{where}: {doubt}")
