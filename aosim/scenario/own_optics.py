"""Puts a user's own sensor and coronagraph into a scenario, for the time of one call."""

from typing import Any

from aosim.errors import InputError, warn
from aosim.optics.science.custom import OwnCoronagraphOptics
from aosim.optics.sensors.custom import OwnSensorOptics
from aosim.scenario import checks, pupils
from aosim.scenario.loading import flat_values, given_values, with_setups
from aosim.scenario.resolving import resolve
from aosim.scenario.schema import SECOND, OwnScience, OwnSensor, Scenario, Setup

_OWN = "custom"
#: By the argument: the key that it sets, the section that then holds it, and what tries it.
_PARTS: dict[str, tuple[str, Any, Any]] = {
    "sensor": ("sensor.kind", OwnSensor, OwnSensorOptics),
    "coronagraph": ("science.coronagraph", OwnScience, OwnCoronagraphOptics),
}


def _own_keys(setup: Setup, key: str) -> list[str]:
    """That key and the second stage's, where they ask for a user's object."""
    return [name for name in (key, SECOND + key) if flat_values(setup).get(name) == _OWN]


def require_none(setup: Setup, but: tuple[str, ...] = ()) -> None:
    """Refuse a case that needs a user's object, unless its argument is among those in `but`."""
    for argument, key in (
        (x, key) for x, (name, *_) in _PARTS.items() for key in _own_keys(setup, name)
    ):
        if argument not in but:
            raise InputError(
                f'{key}: "{_OWN}" is your own object, which no file holds. Pass it as {argument}= '
                "to aosim.simulate, aosim.Loop or aosim.write_dataset, or use another kind."
            )


def with_own_kinds(scenario: Scenario, **objects: Any) -> Scenario:
    """The scenario as if its file had chosen "custom" for each object that is not None.

    A sweep that has "custom" among its values stays as it is.
    """
    given = tuple(name for name, value in objects.items() if value is not None)
    try:
        for key in (_PARTS[name][0] for name in given):
            setups = [case.setup for case in scenario.cases]
            if any(_own_keys(setup, key) for setup in setups):
                continue
            if key in dict(scenario.cases[0].settings):
                raise InputError(f'sweep.{key}: leaves no case for your own. Add "{_OWN}" to it.')
            known = set(checks.doubts(setups))
            setups = [resolve(given_values(setup) | {key: _OWN}, True) for setup in setups]
            scenario = with_setups(scenario, setups)
            for doubt in (x for x in checks.doubts(setups) if x not in known):
                warn(f"{scenario.source}: {doubt}")
        for case in scenario.cases:
            require_none(case.setup, given)
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None
    return scenario


def attach(scenario: Scenario, **objects: Any) -> Scenario:
    """The scenario with each object in the cases that ask for it, once it has been tried."""
    tried: dict[object, Any] = {}

    def holding(setup: Setup) -> Setup:
        for argument, (key, holder, trial) in _PARTS.items():
            name, choice = key.split(".")
            if objects.get(argument) is not None and getattr(getattr(setup, name), choice) == _OWN:
                if (use := (argument, pupils.pupil_identity(setup))) not in tried:
                    tried[use] = trial(objects[argument], pupils.pupil_mask(setup))
                section = holder.model_construct(
                    **dict(getattr(setup, name)) | {"optics": tried[use]}
                )
                setup = setup.model_copy(update={name: section})
        return setup

    if all(value is None for value in objects.values()):
        return scenario
    return with_setups(
        scenario, [holding(holding(x.setup).last_stage).as_given for x in scenario.cases]
    )
