"""Puts a user's own sensor and coronagraph into a scenario, for the time of one call."""

from typing import Any, NamedTuple

from aosim.errors import InputError, warn
from aosim.optics.own import OwnOptics
from aosim.optics.science.custom import OwnCoronagraphOptics
from aosim.optics.sensors.custom import OwnSensorOptics
from aosim.scenario import cautions
from aosim.scenario.cases import CHOICES
from aosim.scenario.loading import flat_values, given_values, table_at, with_setups
from aosim.scenario.pupils import PupilSpec
from aosim.scenario.resolving import resolve
from aosim.scenario.schema import (
    SECOND,
    OwnScience,
    OwnSensor,
    Scenario,
    Science,
    Section,
    Sensor,
    Setup,
    stage_tables,
    with_table,
)


class _Part(NamedTuple):
    """A part of the instrument that users may bring themselves."""

    key: str  #: that chooses its kind
    table: type[Section]  #: that holds the user's object beside that key
    trial: Any  #: the class that tries the object on a pupil, and wraps it


#: By the argument that passes the object.
_PARTS = {
    "sensor": _Part("sensor.kind", OwnSensor, OwnSensorOptics),
    "coronagraph": _Part("science.coronagraph", OwnScience, OwnCoronagraphOptics),
}


def _asking_keys(setup: Setup, part: _Part) -> list[str]:
    """The keys of a case, in any stage, that ask for the user's own `part`."""
    values = flat_values(setup)
    keys = [key for key in (part.key, SECOND + part.key) if key in values]
    return [key for key in keys if CHOICES[part.key][values[key]].is_users_own]


def require_none(setup: Setup, but: tuple[str, ...] = ()) -> None:
    """Refuse a case that needs a user's object, unless its argument is among those in `but`."""
    for argument, part in _PARTS.items():
        keys = _asking_keys(setup, part)
        if keys and argument not in but:
            raise InputError(
                f'{keys[0]}: "custom" is your own object, which no file holds. Pass it as '
                f"{argument}= to aosim.simulate, aosim.Loop or aosim.write_dataset, or use another "
                "kind."
            )


def with_own_kinds(scenario: Scenario, **objects: Any) -> Scenario:
    """The scenario as if its file had chosen "custom" for each object that is not None.

    A sweep that has "custom" among its values stays as it is.
    """
    arguments = tuple(name for name, value in objects.items() if value is not None)
    try:
        for argument in arguments:
            scenario = _with_own_kind(scenario, _PARTS[argument])
        for case in scenario.cases:
            require_none(case.setup, arguments)
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None
    return scenario


def _with_own_kind(scenario: Scenario, part: _Part) -> Scenario:
    setups = [case.setup for case in scenario.cases]
    if any(_asking_keys(setup, part) for setup in setups):
        return scenario
    if part.key in dict(scenario.cases[0].settings):
        raise InputError(f'sweep.{part.key}: leaves no case for your own. Add "custom" to it.')

    known = cautions.warnings(setups)
    setups = [resolve(given_values(setup) | {part.key: "custom"}, True) for setup in setups]
    for text in cautions.warnings(setups):
        if text not in known:
            warn(text, scenario.source)
    return with_setups(scenario, setups)


def _as(kind: type[Section], table: Section, **more: Any) -> Section:
    """A table of another `kind`, with those of the values that it has room for."""
    values = {key: value for key, value in table if key in kind.model_fields}
    return kind.model_construct(table.model_fields_set, **values, **more)


def attach(scenario: Scenario, **objects: Any) -> Scenario:
    """The scenario with each object in the cases that ask for it, once it has been tried."""
    given = {argument: value for argument, value in objects.items() if value is not None}
    if not given:
        return scenario
    tried: dict[tuple[str, PupilSpec], OwnOptics] = {}

    def holding(setup: Setup) -> Setup:
        pupil = PupilSpec.from_table(setup.telescope)
        for argument, value in given.items():
            part = _PARTS[argument]
            for key in _asking_keys(setup, part):
                if (argument, pupil) not in tried:
                    tried[argument, pupil] = part.trial(value, pupil.mask())
                name = key.rpartition(".")[0]
                table = _as(part.table, table_at(setup, name), optics=tried[argument, pupil])
                setup = with_table(setup, name, table)
        return setup

    return with_setups(scenario, [holding(case.setup) for case in scenario.cases])


def detach(scenario: Scenario) -> Scenario:
    """The scenario without the objects that `attach` put into it."""

    def bare(setup: Setup) -> Setup:
        for name in (*(prefix + "sensor" for prefix in stage_tables(setup)), "science"):
            table = table_at(setup, name)
            if isinstance(table, OwnSensor | OwnScience):
                plain = Sensor if isinstance(table, OwnSensor) else Science
                setup = with_table(setup, name, _as(plain, table))
        return setup

    setups = [case.setup for case in scenario.cases]
    bare_setups = list(map(bare, setups))
    return scenario if bare_setups == setups else with_setups(scenario, bare_setups)
