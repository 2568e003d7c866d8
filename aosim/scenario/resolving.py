"""Validates one case, and fills in the keys whose defaults depend on others."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from aosim.atmosphere.profiles import PROFILES
from aosim.atmosphere.spectrum import REFERENCE_WAVELENGTH, r0_from_seeing
from aosim.errors import InputError
from aosim.optics.masks import TELESCOPES
from aosim.readers import mask_files
from aosim.readers.numerals import shown
from aosim.readers.profile_files import read_profile
from aosim.readers.values import nearest, read_choice
from aosim.scenario import band, checks, derived, keys, kinds, pupils
from aosim.scenario.controller_files import read_controller
from aosim.scenario.schema import (
    FILE_KEYS,
    SECOND,
    TABLE_LISTS,
    WIENER_KINDS,
    Science,
    SecondStage,
    Setup,
)

_MOST_TABLES = 10_000  # in one list
_TAPS = {"predictor": 21, "wiener": 64, "adaptive": 64}


def resolve(flat: dict[str, Any], is_new: bool) -> Setup:
    """One case's checked keys, from those that were given by "section.key".

    A case that is not new was checked when it ran, and a file that it names may be gone. Each
    section's `model_fields_set` tells the keys that were given from those that were filled in.
    """
    own = {key.removeprefix(SECOND): flat.pop(key) for key in list(flat) if key.startswith(SECOND)}
    setup = _filled(dict(flat), is_new)
    if own:
        setup = _with_second_stage(setup, flat, own, is_new)
    for fault in checks.faults(setup) if is_new else ():
        raise InputError(fault)
    return setup


def _with_second_stage(
    first: Setup, flat: dict[str, Any], own: dict[str, Any], is_new: bool
) -> Setup:
    """The second stage's `own` keys are resolved as those of a system by itself."""
    shared = {
        key: x for key, x in flat.items() if key.partition(".")[0] not in SecondStage.model_fields
    }
    inherited = {f"star.{name}": value for name, value in first.star} | {
        "loop.rate": first.loop.rate
    }
    try:
        second = _filled(shared | inherited | own, is_new)
    except InputError as error:
        raise InputError(checks.of_second_stage(str(error))) from None
    for section, name in (key.split(".") for key in set(inherited) - set(own)):
        getattr(second, section).model_fields_set.discard(name)

    science = min(first, second, key=derived.order).science
    is_filtered = first.science.spatial_filter and second.science.spatial_filter
    values: dict[str, Any] = dict(science) | {"spatial_filter": is_filtered}
    image = Science.model_construct(science.model_fields_set, **values)
    tables = {name: getattr(second, name) for name in SecondStage.model_fields}
    return first.model_copy(
        update={"science": image, "second_stage": SecondStage.model_construct(**tables)}
    )


def _filled(flat: dict[str, Any], is_new: bool) -> Setup:
    given = set(flat)
    if "atmosphere.layers" not in flat:
        flat.setdefault("atmosphere.profile", "lco")
    for key in TABLE_LISTS:
        if isinstance(tables := flat.get(key), list | tuple):
            if len(tables) > _MOST_TABLES:
                raise InputError(f"{key}: has {len(tables)} entries. Give at most {_MOST_TABLES}.")
            flat[key] = [
                {str(k).lower(): v for k, v in x.items()} if isinstance(x, Mapping) else x
                for x in tables
            ]
    for key in given & set(kinds.CHOICES):
        try:
            flat[key] = read_choice(flat[key], kinds.CHOICES[key])
        except ValueError as error:
            raise InputError(f"{key}: {error}") from None
    setup = _validate(flat)
    if is_new:
        _require_files(setup)
    if setup.telescope.pupil in TELESCOPES:
        flat.setdefault("telescope.diameter", TELESCOPES[setup.telescope.pupil])
    with contextlib.suppress(*() if is_new else (InputError,)):
        _fill_sky(flat, setup)
    for record in kinds.sensor, kinds.mirror, kinds.coronagraph:
        with contextlib.suppress(*() if is_new else (InputError,)):
            setup = _validate(flat := {**record(setup).defaults(setup), **flat})
    _fill_controller(flat, setup, is_new)
    flat.setdefault("science.radius", derived.order(setup))
    if setup.science.bandwidth:
        flat.setdefault("science.wavelengths", band.enough_wavelengths(_validate(flat)))
    setup = _validate(flat)
    for section, name in (key.split(".") for key in set(flat) - given):
        getattr(setup, section).model_fields_set.discard(name)
    return setup


def _fill_controller(flat: dict[str, Any], setup: Setup, is_new: bool) -> None:
    kind = setup.controller.kind
    if setup.controller.file is not None and (is_new or "controller.kind" not in flat):
        saved = read_controller(setup.controller.file)
        flat.setdefault("controller.kind", kind := saved.kind)
        checks.require_fitting(_validate(flat), saved)
    if kind in _TAPS and setup.controller.file is None:
        flat.setdefault("controller.taps", _TAPS[kind])
    if kind in WIENER_KINDS:
        flat.setdefault("sensor.spatial_filter", False)


def _require_files(setup: Setup) -> None:
    """A misspelt name looks like a file that is not there."""
    for key, given in (
        ("telescope.pupil", setup.telescope.pupil),
        ("atmosphere.profile", setup.atmosphere.profile),
    ):
        if given is not None and given not in FILE_KEYS[key] and not mask_files.file_stamp(given):
            word = Path(given).name
            if "." in word:
                raise InputError(f"{key}: there is no file {given}. Check its path.")
            hint = nearest(word.lower(), FILE_KEYS[key])
            raise InputError(f"{key}: {word!r} is neither a known name nor a file. {hint}")
    is_folded = derived.is_ideal(setup) and kinds.mirror(setup).is_folded(setup)
    if setup.telescope.pixels > pupils.MOST_PIXELS and not is_folded:
        raise InputError(
            f"telescope.pixels: {setup.telescope.pixels} would need hundreds of GB of memory with "
            f"this pupil and mirror. Give at most {pupils.MOST_PIXELS}."
        )


def _fill_sky(flat: dict[str, Any], setup: Setup) -> None:
    air = setup.atmosphere
    if air.seeing is not None:
        flat["atmosphere.r0"] = r0_from_seeing(air.seeing, air.r0_wavelength)
    if air.profile is None:
        return
    profile = PROFILES.get(air.profile) or read_profile(air.profile)
    names = "weight", "height", "speed", "direction"
    flat["atmosphere.layers"] = [dict(zip(names, row, strict=True)) for row in profile.layers]
    if profile.r0 is not None:
        scale = (air.r0_wavelength / REFERENCE_WAVELENGTH) ** (6 / 5)
        flat.setdefault("atmosphere.r0", profile.r0 * scale)
    if profile.altitude is not None:
        flat.setdefault("atmosphere.altitude", profile.altitude)
    if profile.outer_scale is not None:
        flat.setdefault("atmosphere.outer_scale", profile.outer_scale)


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
    raise InputError(f"{key}: {shown(fault['input'])} will not do. Give {wanted}.")
