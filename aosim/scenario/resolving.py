"""Validates one case's keys, and fills in those whose defaults depend on others."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from aosim.atmosphere.beams import SHORTEST_WAVELENGTH, refractivity
from aosim.atmosphere.profiles import PROFILES
from aosim.atmosphere.spectrum import REFERENCE_WAVELENGTH, r0_from_seeing
from aosim.errors import InputError
from aosim.optics.masks import TELESCOPES
from aosim.optics.science.band import enough_wavelengths
from aosim.readers import mask_files
from aosim.readers.controller_files import read_controller
from aosim.readers.files import MOST_TABLES
from aosim.readers.numerals import shown
from aosim.readers.profile_files import read_profile
from aosim.readers.values import nearest, read_choice
from aosim.scenario import checks, keys
from aosim.scenario.cases import CHOICES, case_spec, instrument_of
from aosim.scenario.pupils import MOST_PIXELS, PupilSpec
from aosim.scenario.schema import (
    FILE_KEYS,
    SECOND,
    TABLE_LISTS,
    Atmosphere,
    SecondStage,
    Setup,
    stage_tables,
)


def resolve(given: Mapping[str, Any], is_new: bool) -> Setup:
    """One case's checked keys, from those that were `given` by "table.key".

    A case that is not new was checked when it ran, and a file that it names may be gone. Each
    table's `model_fields_set` tells the keys that were given from those that were filled in.
    """
    flat = _with_plain_spellings(given)
    if "atmosphere.layers" not in flat:
        flat.setdefault("atmosphere.profile", "lco")
    setup = _validate(flat)
    if is_new:
        _require_files(setup)

    def fill(defaults: Callable[..., Mapping[str, Any]], *arguments: Any) -> None:
        try:
            for key, value in defaults(*arguments).items():
                flat.setdefault(key, value)
        except InputError:
            if is_new:
                raise

    if setup.telescope.pupil in TELESCOPES:
        flat.setdefault("telescope.diameter", TELESCOPES[setup.telescope.pupil])
    if setup.atmosphere.seeing is not None:
        atmosphere = setup.atmosphere
        flat["atmosphere.r0"] = r0_from_seeing(setup.atmosphere.seeing, atmosphere.r0_wavelength)
    fill(_site_defaults, setup.atmosphere)
    if setup.second_stage is not None:
        fill(_inherited, setup)
    for prefix, tables in stage_tables(setup).items():
        if is_new or f"{prefix}controller.kind" not in flat:
            flat = _saved_kind(tables, prefix) | flat
        for table in "sensor", "mirror", "controller":
            fill(_kind_defaults, _validate(flat), prefix, table)
    fill(_image_defaults, _validate(flat), flat.get("science.radius") is not None)

    setup = _validate(flat)
    for key in set(flat) - set(given):
        *tables_on_the_way, name = key.split(".")
        functools.reduce(getattr, tables_on_the_way, setup).model_fields_set.discard(name)
    if is_new:
        checks.require_fitting_controllers(setup)
        for error in checks.errors(case_spec(setup)):
            raise InputError(error)
    return setup


def _with_plain_spellings(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keys with each kind under its own name, and small letters in every list of tables."""
    flat = dict(given)
    for key, value in given.items():
        if key in TABLE_LISTS and isinstance(value, list | tuple):
            if len(value) > MOST_TABLES:
                raise InputError(f"{key}: has {len(value)} entries. Give at most {MOST_TABLES}.")
            flat[key] = [_with_small_letters(table) for table in value]
        elif key.removeprefix(SECOND) in CHOICES:
            try:
                flat[key] = read_choice(value, CHOICES[key.removeprefix(SECOND)])
            except ValueError as error:
                raise InputError(f"{key}: {error}") from None
    return flat


def _with_small_letters(table: Any) -> Any:
    if not isinstance(table, Mapping):
        return table
    return {str(name).lower(): value for name, value in table.items()}


def _site_defaults(atmosphere: Atmosphere) -> dict[str, Any]:
    """The layers of the atmosphere's profile, and whatever else that profile knows."""
    if atmosphere.profile is None:
        return {}
    profile = PROFILES.get(atmosphere.profile) or read_profile(atmosphere.profile)
    names = "weight", "height", "speed", "direction"
    values: dict[str, Any] = {
        "atmosphere.layers": [dict(zip(names, row, strict=True)) for row in profile.layers],
        "atmosphere.altitude": profile.altitude,
        "atmosphere.outer_scale": profile.outer_scale,
    }
    if profile.r0 is not None:
        scale = (atmosphere.r0_wavelength / REFERENCE_WAVELENGTH) ** (6 / 5)
        if atmosphere.dispersion and atmosphere.r0_wavelength >= SHORTEST_WAVELENGTH:
            paths = refractivity(atmosphere.r0_wavelength) / refractivity(REFERENCE_WAVELENGTH)
            scale *= paths ** (-6 / 5)
        values["atmosphere.r0"] = profile.r0 * scale
    return {key: value for key, value in values.items() if value is not None}


def _inherited(setup: Setup) -> dict[str, Any]:
    """The values that a second stage takes from the first, unless it is given its own."""
    return {
        f"{SECOND}star.magnitude": setup.star.magnitude,
        f"{SECOND}star.zero_point": setup.star.zero_point,
        f"{SECOND}sensor.offset": setup.sensor.offset,
        f"{SECOND}loop.rate": setup.loop.rate,
    }


def _saved_kind(tables: SecondStage, prefix: str) -> dict[str, Any]:
    """The kind of a stage's saved controller, if it has one."""
    if tables.controller.file is None:
        return {}
    key = f"{prefix}controller.file"
    kind = read_controller(tables.controller.file, key).kind
    if kind not in CHOICES["controller.kind"]:
        raise InputError(f"{key}: holds the unknown kind {kind!r}. Upgrade aosim.")
    return {f"{prefix}controller.kind": kind}


def _kind_defaults(setup: Setup, prefix: str, table: str) -> dict[str, Any]:
    """The defaults of the kind that one `table` of a stage chooses."""
    tables = stage_tables(setup)[prefix]
    kind = CHOICES[f"{table}.kind"][getattr(tables, table).kind]
    defaults = kind.defaults(tables, PupilSpec.from_table(setup.telescope))
    return {
        key if key.startswith("science.") else prefix + key: value
        for key, value in defaults.items()
    }


def _image_defaults(setup: Setup, has_radius: bool) -> dict[str, Any]:
    """The image's radius, which is the dark hole's, and enough wavelengths for any band."""
    radius = setup.science.radius if has_radius else instrument_of(setup).hole_order
    values: dict[str, Any] = {"science.radius": radius}
    if setup.science.bandwidth:
        values["science.wavelengths"] = enough_wavelengths(setup.science.bandwidth, radius)
    return values


def _require_files(setup: Setup) -> None:
    """Refuse a pupil or a profile that is not there, and a pupil that is too large to draw."""
    named = {
        "telescope.pupil": setup.telescope.pupil,
        "atmosphere.profile": setup.atmosphere.profile,
    }
    for key, given in named.items():
        if given is None or given in FILE_KEYS[key] or mask_files.file_stamp(given):
            continue
        word = Path(given).name
        if "." in word:
            raise InputError(f"{key}: there is no file {given}. Check its path.")
        hint = nearest(word.lower(), FILE_KEYS[key])  # a misspelt name looks like a missing file
        raise InputError(f"{key}: {word!r} is neither a known name nor a file. {hint}")

    instrument = instrument_of(setup)
    pupil = instrument.pupil
    is_folded = all(x.is_ideal and x.mirror.is_folded(pupil) for x in instrument.stages)
    if pupil.pixels > MOST_PIXELS and not is_folded:
        raise InputError(
            f"telescope.pixels: {pupil.pixels} would need hundreds of GB of memory with this pupil "
            f"and mirror. Give at most {MOST_PIXELS}."
        )


def _validate(flat: Mapping[str, Any]) -> Setup:
    """The keys as tables of checked values. The first bad one is refused by its name."""
    try:
        return Setup.model_validate(keys.nest(flat))
    except ValidationError as invalid:
        # A misspelt key is also a missing one, and the suggestion helps more.
        error = min(invalid.errors(), key=lambda error: error["type"] == "missing")

    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in error["loc"])
    key = "".join(steps).lstrip(".")
    if error["type"] == "value_error":
        raise InputError(f"{key}: {error['ctx']['error']}")
    table, example = TABLE_LISTS.get(key.partition("[")[0], TABLE_LISTS["atmosphere.layers"])
    if error["type"] == "extra_forbidden":
        hint = nearest(str(error["loc"][-1]), table.model_fields)
        raise InputError(f"{key}: unknown key. {hint}")
    if error["type"] == "missing":
        raise InputError(f"{key}: is missing. Write it like {example}.")
    by_type = {"bool": "true or false", "string": "text in quotes"}
    wanted = by_type.get(error["type"].split("_")[0], f"a list of tables, like {example}")
    raise InputError(f"{key}: {shown(error['input'])} will not do. Give {wanted}.")
