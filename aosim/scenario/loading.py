"""From a scenario file to checked cases."""

import contextlib
import functools
import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aosim.errors import InputError, gravest_first, keeping_warnings, printable, told, warn, warn_of
from aosim.readers import files
from aosim.readers.values import known_name
from aosim.scenario import cautions, checks, keys
from aosim.scenario.cases import case_spec, instrument_of
from aosim.scenario.kinds.controllers import CONTROLLERS
from aosim.scenario.randomize import extremes, harshest, read_draw
from aosim.scenario.resolving import resolve
from aosim.scenario.schema import (
    FILE_KEYS,
    KEYS,
    SECOND,
    Case,
    Controller,
    Draw,
    Scenario,
    Setup,
    last_prefix,
    with_table,
)

_MOST_CASES = 10_000
#: Keys that only restate the swept one, so that a sweep is meant to change them.
_SPELT_OUT = {
    "atmosphere.seeing": "atmosphere.r0",
    "atmosphere.r0_wavelength": "atmosphere.r0",
    "atmosphere.profile": "atmosphere.layers",
    "controller.file": "controller.kind",
    "mirror.actuators": "mirror.modes",
    "sensor.modulation": "sensor.modulation_points",
}
_SPELT_OUT |= {SECOND + key: SECOND + value for key, value in _SPELT_OUT.items()}
_SPELT_OUT |= {key: SECOND + key for key in ("star.magnitude", "star.zero_point", "sensor.offset")}
#: Each kind counts its own taps, each band its own wavelengths, and each site has its altitude.
_NEVER_ALIKE = (
    "controller.taps",
    SECOND + "controller.taps",
    "science.wavelengths",
    "atmosphere.altitude",
)
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.I)  # by Windows


@keeping_warnings()
def load(scenario: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario file, or a bundled scenario by name.

    `overrides` replace its keys, like {"star.magnitude": 5}. Raises `InputError` for any bad key.
    """
    loaded = _load(scenario, overrides or {}, is_new=True)
    setups = [harshest(case.setup, loaded.randomize) for case in loaded.cases]
    warn_of([*cautions.warnings(setups), *changed_defaults(loaded)], scenario)
    return loaded.model_copy(update={"warnings": gravest_first(told())})


def changed_defaults(scenario: Scenario) -> Iterator[str]:
    """A warning for each key that was left out, and whose default differs between the cases."""
    settings = dict(scenario.cases[0].settings)
    sweep = [case.settings for case in scenario.cases]
    values = [flat_values(case.setup) for case in scenario.cases] if settings else []
    spelt_out = {_SPELT_OUT.get(key) for key in settings} | {*settings, *_NEVER_ALIKE}
    for key in (key for key in KEYS if key not in spelt_out):
        found = dict.fromkeys(x[key] for x in values if x.get(key) is not None)
        if len(found) < 2:
            continue
        causes = [
            swept
            for index, swept in enumerate(settings)
            # Leave this key out, and cases that then look alike differ in the default.
            if len(
                {(s[:index], s[index + 1 :], x[key]) for s, x in zip(sweep, values, strict=True)}
            )
            > len({(s[:index], s[index + 1 :]) for s in sweep})
        ]
        listed = ", ".join(f"{x:g}" if isinstance(x, float) else str(x).lower() for x in found)
        yield (
            f"sweep.{' and sweep.'.join(causes or settings)} also changes the default of {key} "
            f"({listed}), so the cases differ in that too. Set {key} to compare like with like."
        )


def load_saved(path: Path) -> Scenario:
    """The resolved scenario in a result's folder, even if a file that it names has since gone."""
    return _load(path, {}, is_new=False)


def _load(scenario: str | os.PathLike[str], overrides: Mapping[str, Any], is_new: bool) -> Scenario:
    path = files.locate(scenario)
    document = files.read_document(path)
    try:
        flat = {"name": printable(path.stem)} | _anchored(keys.flatten(document), path.parent)
        flat = keys.override(flat, _anchored(keys.flatten(overrides), Path()))
        if is_new:
            warn_of(_centimetre_warnings(flat), scenario)
        drawn = sorted(key for key in flat if key.startswith(keys.RANDOMIZE))
        draws = tuple(read_draw(key.removeprefix(keys.RANDOMIZE), flat.pop(key)) for key in drawn)
        cases = _expand(flat, is_new)
        drawn_setups = (x for case in cases for x in extremes(case.setup, draws))
        for key, setup in drawn_setups if is_new else ():
            for reason in checks.errors(case_spec(setup)):
                raise InputError(f"randomize.{key}: some episodes cannot run. {reason}")
        return _assemble(str(scenario), cases, draws)
    except InputError as error:
        raise InputError(f"{scenario}: {error}") from None


def _centimetre_warnings(flat: Mapping[str, Any]) -> Iterator[str]:
    """A warning for each key with a bare r0 that no site has in metres, and some have in cm."""

    def bare(value: Any, is_r0: bool) -> Iterator[float]:
        if isinstance(value, Mapping):
            for name, item in value.items():
                yield from bare(item, is_r0 or str(name).lower() == "r0")
        elif isinstance(value, list | tuple | range) or type(value) is np.ndarray:
            yield from (number for item in value[:_MOST_CASES] for number in bare(item, is_r0))
        elif is_r0:
            with contextlib.suppress(ValueError):
                yield float(str(value).replace(",", "."))

    for key in (key for key in flat if key.endswith(("atmosphere.r0", "atmosphere.changes"))):
        r0 = next((x for x in bare(flat[key], key.endswith("r0")) if 2 <= x < 100), None)
        if r0:
            yield (
                f"{key}: an r0 of {r0:g} is read in metres, which is almost no turbulence. For "
                f'centimetres write "{r0:g} cm", and if metres are meant, "{r0:g} m".'
            )


def _anchored(flat: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The keys with every path among them made absolute, from `folder`."""

    def absolute(value: Any, names: Sequence[str] | None) -> Any:
        if names is None or known_name(value, names):
            return value
        if isinstance(value, list | tuple):
            return [absolute(item, names) for item in value]
        is_path = isinstance(value, str | os.PathLike)
        if not is_path:
            return value
        name = os.path.expanduser(value).translate(files.TO_RAW_BYTES)  # noqa: PTH111
        return str((folder / name).absolute())

    return {k: absolute(x, FILE_KEYS.get(k.removeprefix(keys.SWEEP))) for k, x in flat.items()}


def _assemble(source: str, cases: tuple[Case, ...], draws: tuple[Draw, ...]) -> Scenario:
    return Scenario.model_construct(
        **dict(cases[0].setup), source=source, cases=cases, randomize=draws
    )


def with_custom_controller(scenario: Scenario) -> Scenario:
    """The scenario with the user's own controller in each last stage, unless it says in which."""
    setups = [case.setup for case in scenario.cases]
    if any(instrument_of(setup).stage.controller.is_users_own for setup in setups):
        return scenario
    table = last_prefix(scenario) + "controller"
    swept = [key for key, _ in scenario.cases[0].settings if key.startswith(table)]
    if swept:
        raise InputError(
            f"{scenario.source}: sweep.{swept[0]}: leaves no case for your controller. Sweep "
            f'{table}.kind with "custom" among its values, or set it to "custom".'
        )
    if table_at(scenario, table) != Controller():
        warn(f"[{table}] has no effect, because your own takes its place.", scenario.source)
    custom = Controller(kind="custom")
    return with_setups(scenario, [with_table(setup, table, custom) for setup in setups])


def with_sections(scenario: Scenario, name: str, sections: Sequence[Any]) -> Scenario:
    """The scenario with the section of that `name` replaced in each case."""
    pairs = zip(scenario.cases, sections, strict=True)
    return with_setups(scenario, [x.setup.model_copy(update={name: new}) for x, new in pairs])


def with_setups(scenario: Scenario, setups: Sequence[Setup]) -> Scenario:
    """The scenario with other keys in each of its cases."""
    pairs = zip(scenario.cases, setups, strict=True)
    cases = (case.model_copy(update={"setup": setup}) for case, setup in pairs)
    changed = _assemble(scenario.source, tuple(cases), scenario.randomize)
    return changed.model_copy(update={"warnings": scenario.warnings})


def _expand(flat: Mapping[str, Any], is_new: bool) -> tuple[Case, ...]:
    """A case for each combination of the swept values."""
    fixed = {key: value for key, value in flat.items() if not key.startswith(keys.SWEEP)}
    sweep = {key.removeprefix(keys.SWEEP): flat[key] for key in flat if key not in fixed}
    for key, values in sweep.items():
        if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
            raise InputError(f'sweep.{key}: needs a list of values, like "{key}" = [a, b].')
    count = math.prod(map(len, sweep.values()))
    if count > _MOST_CASES:
        raise InputError(f"sweep: makes {count} cases. Keep it under {_MOST_CASES}.")
    cases = []
    names = set[str]()
    for values in itertools.product(*sweep.values()):
        setup = resolve(keys.override(fixed, dict(zip(sweep, values, strict=True))), is_new)
        resolved = flat_values(setup)
        settings = tuple((key, resolved[key]) for key in sweep)
        cases.append(
            Case(name=_folder_name(setup, settings, names), settings=settings, setup=setup)
        )
    if len({case.settings for case in cases}) < len(cases):
        repeated = next(
            key
            for i, key in enumerate(sweep)
            if len({c.settings[i] for c in cases}) < len(sweep[key])
        )
        raise InputError(f"sweep.{repeated}: lists a value twice. Keep one.")
    # An earlier release ran them all in a second stage, and its results list those that it ran.
    for prefix in ("", SECOND) if is_new else ("",):
        cases = _without_repeated_objectives(cases, prefix)
    return tuple(cases)


def _without_repeated_objectives(cases: list[Case], prefix: str) -> list[Case]:
    """The cases of a sweep, less those whose controller has no use for the swept objective."""
    if f"{prefix}controller.objective" not in dict(cases[0].settings):
        return cases
    controllers = [table_at(case.setup, f"{prefix}controller") for case in cases]
    have_objective = ["objective" in CONTROLLERS[x.kind].keys for x in controllers]
    if {x.objective for x in controllers} != {"contrast", "exposure"} or not any(have_objective):
        return cases
    return [
        case
        for case, table, has_objective in zip(cases, controllers, have_objective, strict=True)
        if has_objective or table.objective == "contrast"
    ]


def table_at(setup: Setup, name: str) -> Any:
    """The table whose `name` is like "second_stage.sensor". No name gives the keys themselves."""
    return functools.reduce(getattr, name.split("."), setup) if name else setup


def _places(setup: Setup) -> Iterator[tuple[str, Any, str]]:
    """Each key that a case has, with its table and its name in that."""
    for key in KEYS:
        table, _, name = key.rpartition(".")
        if setup.second_stage or not key.startswith(SECOND):
            yield key, table_at(setup, table), name


def flat_values(setup: Setup) -> dict[str, Any]:
    """Every key's value, by "section.key"."""
    return {key: getattr(section, name) for key, section, name in _places(setup)}


def given_values(setup: Setup) -> dict[str, Any]:
    """The values that the user gave, by "section.key", without those that were filled in."""
    return {key: getattr(x, name) for key, x, name in _places(setup) if name in x.model_fields_set}


def unreserved(name: str) -> str:
    """A folder's name, with an underscore before it if Windows keeps it for a device."""
    return f"_{name}" if _RESERVED.fullmatch(name) else name


def _folder_name(setup: Setup, settings: Sequence[tuple[str, Any]], taken: set[str]) -> str:
    """A readable name that any file system accepts, and that is not yet in `taken`."""

    def label(key: str, value: Any) -> str:
        name = key.rpartition(".")[2]
        if key.endswith("controller.file"):
            return Path(value).parent.name
        if key in FILE_KEYS:
            return Path(value).stem
        if isinstance(value, tuple) and name in ("offset", "shift"):
            return f"{name}={value[0]:g}_{value[1]:g}"
        if isinstance(value, str | tuple):
            return value if isinstance(value, str) else name
        return f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}".lower()

    text = "_".join(label(*setting) for setting in settings) or setup.name
    # No dots at the end and no file's suffix, so it cannot be taken for one of the run's files.
    stem = re.sub(r"[^A-Za-z0-9=+_.-]+|\.(?!\d)", "_", text)[:100].strip("._-") or "case"
    name = stem = unreserved(stem)
    for number in itertools.count(2):
        if name.lower() not in taken:
            break
        name = f"{stem}_{number}"
    taken.add(name.lower())
    return name
