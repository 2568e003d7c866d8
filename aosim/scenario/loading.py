"""From a scenario file to checked cases."""

import itertools
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from aosim.atmosphere.profiles import PROFILES
from aosim.atmosphere.spectrum import r0_from_seeing
from aosim.errors import InputError, warn
from aosim.scenario import checks, derived, files, keys
from aosim.scenario.controllers import read_controller
from aosim.scenario.randomize import read_draw
from aosim.scenario.readers import nearest
from aosim.scenario.schema import (
    KEYS,
    TABLE_LISTS,
    Case,
    Controller,
    Draw,
    Layer,
    Scenario,
    Setup,
)

_TAPS = {"predictor": 21, "wiener": 64}
_MOST_CASES = 10_000


def load(scenario: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario file, or a bundled scenario by name.

    `overrides` replace its keys, like {"star.magnitude": 5}. Raises `InputError` for any fault.
    """
    loaded = _load(scenario, overrides or {}, opens_files=True)
    for doubt in checks.doubts([case.setup for case in loaded.cases]):
        warn(f"{scenario}: {doubt}")
    return loaded


def load_saved(path: Path) -> Scenario:
    """The resolved scenario in a result's folder, even if a file that it names has since gone."""
    return _load(path, {}, opens_files=False)


def _load(
    scenario: str | os.PathLike[str], overrides: Mapping[str, Any], opens_files: bool
) -> Scenario:
    path = files.locate(scenario)
    document = files.read_document(path)
    try:
        flat = {"name": path.stem} | _anchored(keys.flatten(document), path.parent)
        flat = keys.override(flat, _anchored(keys.flatten(overrides), Path()))
        drawn = sorted(key for key in flat if key.startswith(keys.RANDOMIZE))
        draws = tuple(read_draw(key.removeprefix(keys.RANDOMIZE), flat.pop(key)) for key in drawn)
        return _assemble(str(scenario), _expand(flat, opens_files), draws)
    except InputError as error:
        raise InputError(f"{scenario}: {error}") from None


def _anchored(flat: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With the paths that it holds made absolute, from `folder`."""

    def absolute(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(absolute, value))
        is_path = isinstance(value, str | os.PathLike)
        return str((folder / os.path.expanduser(value)).absolute()) if is_path else value  # noqa: PTH111

    return {k: absolute(x) if k.endswith("controller.file") else x for k, x in flat.items()}


def _assemble(source: str, cases: tuple[Case, ...], draws: tuple[Draw, ...]) -> Scenario:
    return Scenario.model_construct(
        **dict(cases[0].setup), source=source, cases=cases, randomize=draws
    )


def with_custom_controller(scenario: Scenario) -> Scenario:
    """The scenario with the user's own controller in every case, unless it says in which."""
    if any(case.setup.controller.kind == "custom" for case in scenario.cases):
        return scenario
    if swept := [key for key, _ in scenario.cases[0].settings if key.startswith("controller.")]:
        raise InputError(
            f"{scenario.source}: sweep.{swept[0]}: leaves no case for your controller. Sweep "
            'controller.kind with "custom" among its values, or set it to "custom".'
        )
    if scenario.controller != Controller():
        warn(f"{scenario.source}: [controller] has no effect, because your own takes its place.")
    own = {"controller": Controller(kind="custom")}
    cases = (x.model_copy(update={"setup": x.setup.model_copy(update=own)}) for x in scenario.cases)
    return _assemble(scenario.source, tuple(cases), scenario.randomize)


def _expand(flat: Mapping[str, Any], opens_files: bool) -> tuple[Case, ...]:
    """A case for each combination of the swept values."""
    fixed = {key: value for key, value in flat.items() if not key.startswith(keys.SWEEP)}
    sweep = {key.removeprefix(keys.SWEEP): flat[key] for key in flat if key not in fixed}
    for key, values in sweep.items():
        if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
            raise InputError(f'sweep.{key}: needs a list of values, like "{key}" = [a, b].')
    if (count := math.prod(map(len, sweep.values()))) > _MOST_CASES:
        raise InputError(f"sweep: makes {count} cases. Keep it under {_MOST_CASES}.")
    cases, names = [], set[str]()
    for values in itertools.product(*sweep.values()):
        setup = _resolve(keys.override(fixed, dict(zip(sweep, values, strict=True))), opens_files)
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
    if {case.setup.controller.objective for case in cases} == {"contrast", "exposure"}:
        # The other kinds have one objective, so their second case would repeat the first.
        kept = [
            x
            for x in cases
            if x.setup.controller.kind == "wiener" or x.setup.controller.objective == "contrast"
        ]
        cases = kept if any(x.setup.controller.kind == "wiener" for x in kept) else cases
    return tuple(cases)


def flat_values(setup: Setup) -> dict[str, Any]:
    """Every key's value, by "section.key"."""
    values = {}
    for key in KEYS:
        section, _, name = key.rpartition(".")
        values[key] = getattr(getattr(setup, section) if section else setup, name)
    return values


def _resolve(flat: dict[str, Any], opens_files: bool) -> Setup:
    """Validate one case, and fill in the keys whose defaults depend on others."""
    if "atmosphere.layers" not in flat:
        flat.setdefault("atmosphere.profile", "lco")
    for key in TABLE_LISTS:
        if isinstance(tables := flat.get(key), list | tuple):
            flat[key] = [
                {str(k).lower(): v for k, v in x.items()} if isinstance(x, Mapping) else x
                for x in tables
            ]
    setup = _validate(flat)
    air = setup.atmosphere
    if air.profile is not None:
        flat["atmosphere.layers"] = [
            Layer(weight=weight, height=height, speed=speed, direction=direction)
            for weight, height, speed, direction in PROFILES[air.profile]
        ]
    if air.seeing is not None:
        flat["atmosphere.r0"] = r0_from_seeing(air.seeing, air.r0_wavelength)
    kind = setup.controller.kind
    if setup.controller.file is not None and (opens_files or "controller.kind" not in flat):
        saved = read_controller(setup.controller.file)
        flat.setdefault("controller.kind", kind := saved.kind)
        checks.require_fitting(_validate(flat), saved)
    if kind in _TAPS and setup.controller.file is None:
        flat.setdefault("controller.taps", _TAPS[kind])
    flat.setdefault("sensor.spatial_filter", kind != "wiener")
    flat.setdefault("science.radius", derived.order(setup))
    setup = _validate(flat)
    for fault in checks.faults(setup):
        raise InputError(fault)
    return setup


def _validate(flat: Mapping[str, Any]) -> Setup:
    try:
        return Setup.model_validate(keys.nest(flat))
    except ValidationError as error:
        # A misspelt key is also a missing one, and the suggestion helps more.
        fault = min(error.errors(), key=lambda fault: fault["type"] == "missing")
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in fault["loc"]).lstrip(".")
    if fault["type"] == "value_error":
        raise InputError(f"{key}: {fault['ctx']['error']}")
    table, example = TABLE_LISTS.get(key.partition("[")[0], TABLE_LISTS["atmosphere.layers"])
    if fault["type"] == "extra_forbidden":
        raise InputError(
            f"{key}: unknown key. {nearest(str(fault['loc'][-1]), table.model_fields)}"
        )
    if fault["type"] == "missing":
        raise InputError(f"{key}: is missing. Write it like {example}.")
    wanted = {"bool": "true or false", "string": "text in quotes"}.get(
        fault["type"].split("_")[0], f"a list of tables, like {example}"
    )
    raise InputError(f"{key}: {fault['input']!r} will not do. Give {wanted}.")


def _folder_name(setup: Setup, settings: Sequence[tuple[str, Any]], taken: set[str]) -> str:
    """A readable name that any file system accepts, and that is not yet in `taken`."""

    def label(key: str, value: Any) -> str:
        name = key.rpartition(".")[2]
        if key == "controller.file":
            return Path(value).parent.name
        if isinstance(value, str | tuple):
            return value if isinstance(value, str) else name
        return f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}".lower()

    text = "_".join(label(*setting) for setting in settings) or setup.name
    # No dots at the end and no file's suffix, so it cannot be taken for one of the run's files.
    stem = re.sub(r"[^A-Za-z0-9=+_.-]+|\.(?!\d)", "_", text)[:100].strip("._-") or "case"
    name = stem
    for number in itertools.count(2):
        if name.lower() not in taken:
            break
        name = f"{stem}_{number}"
    taken.add(name.lower())
    return name
