"""The checks of the arguments that the long-running functions have in common."""

from collections.abc import Callable, Iterable
from typing import Any

from aosim.control.custom import fingerprint
from aosim.errors import InputError, gravest_first, told, warn
from aosim.scenario.cases import case_specs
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
    names = dict.fromkeys(name for case in case_specs(scenario) for name in case.strides())
    if not names:
        return
    overrides: dict[str, int | None] = {f"record.{x}": 0 for x in names if x != "counts"}
    if "counts" in names:
        overrides["detector.exposure"] = None
    if scenario.record.average_intensity:
        overrides["record.average_intensity"] = None
    raise InputError(
        f"{scenario.source}: [record] or [detector] needs a folder to write to. Give out=..., "
        f"or turn the streams off by loading it with the overrides {overrides}."
    )


def require_own_controllers(scenario: Scenario) -> None:
    """Refuse a scenario that needs the user's controller where none was given."""
    if any(case.instrument.stage.controller.is_users_own for case in case_specs(scenario)):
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


def warn_of_unused(scenario: Scenario, what: str, names: Iterable[str]) -> None:
    """Warn of those top-level keys and tables that the scenario sets, but `what` does not use."""
    for name in names:
        if name == "randomize":
            is_set = bool(scenario.randomize)
        else:
            is_set = any(
                getattr(case.setup, name) != getattr(Setup(), name) for case in scenario.cases
            )
        if is_set:
            label = name if name == "realizations" else f"[{name}]"
            warn(f"{label} has no effect on {what}.", scenario.source)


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


def all_warnings(scenario: Scenario) -> tuple[str, ...]:
    """The warnings that were given when a scenario was loaded, and so far in the present call."""
    return gravest_first([*scenario.warnings, *told()])
