"""Puts a user's own sensor and coronagraph into a scenario, for the time of one call."""

from typing import Any

from aosim.errors import InputError, warn
from aosim.optics.science.custom import OwnCoronagraphOptics
from aosim.optics.sensors.custom import OwnSensorOptics
from aosim.scenario import checks, pupils
from aosim.scenario.loading import flat_values, given_values, with_sections, with_setups
from aosim.scenario.resolving import resolve
from aosim.scenario.schema import OwnScience, OwnSensor, Scenario, Setup

_OWN = "custom"
#: By the argument: the key that it sets, the section that then holds it, and what tries it.
_PARTS: dict[str, tuple[str, Any, Any]] = {
    "sensor": ("sensor.kind", OwnSensor, OwnSensorOptics),
    "coronagraph": ("science.coronagraph", OwnScience, OwnCoronagraphOptics),
}


def require_none(setup: Setup, but: tuple[str, ...] = ()) -> None:
    """Refuse a case that needs a user's object, unless its argument is among those in `but`."""
    for argument, (key, *_) in _PARTS.items():
        if argument not in but and flat_values(setup)[key] == _OWN:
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
            if any(flat_values(setup)[key] == _OWN for setup in setups):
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
    for argument, (key, holder, trial) in _PARTS.items():
        name, sections, tried = key.partition(".")[0], [], {}
        if objects.get(argument) is None:
            continue
        for setup in (case.setup for case in scenario.cases):
            section = getattr(setup, name)
            if flat_values(setup)[key] == _OWN:
                if (pupil := pupils.pupil_identity(setup)) not in tried:
                    tried[pupil] = trial(objects[argument], pupils.pupil_mask(setup))
                section = holder.model_construct(**dict(section), optics=tried[pupil])
            sections.append(section)
        scenario = with_sections(scenario, name, sections)
    return scenario
