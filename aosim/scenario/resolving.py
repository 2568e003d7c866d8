"""Validates one case, and fills in the keys whose defaults depend on others."""

import contextlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from aosim.atmosphere.profiles import PROFILES
from aosim.atmosphere.spectrum import REFERENCE_WAVELENGTH, r0_from_seeing
from aosim.errors import InputError
from aosim.optics.masks import TELESCOPES
from aosim.scenario import checks, derived, instrument, keys, mask_files
from aosim.scenario.controllers import read_controller
from aosim.scenario.profile_files import read_profile
from aosim.scenario.readers import nearest
from aosim.scenario.schema import FILE_KEYS, TABLE_LISTS, Setup

_TAPS = {"predictor": 21, "wiener": 64}


def resolve(flat: dict[str, Any], is_new: bool) -> Setup:
    """A case that is not new was checked when it ran, and a file that it names may be gone."""
    if "atmosphere.layers" not in flat:
        flat.setdefault("atmosphere.profile", "lco")
    for key in TABLE_LISTS:
        if isinstance(tables := flat.get(key), list | tuple):
            flat[key] = [
                {str(k).lower(): v for k, v in x.items()} if isinstance(x, Mapping) else x
                for x in tables
            ]
    if _validate(flat).sensor.kind != "ideal":
        flat.setdefault("mirror.kind", "actuators")
    setup = _validate(flat)
    if is_new:
        _require_files(setup)
    for fill in _fill_sky, _fill_sensor, _fill_mirror:
        with contextlib.suppress(*() if is_new else (InputError,)):
            fill(flat, setup)
    kind = setup.controller.kind
    if setup.controller.file is not None and (is_new or "controller.kind" not in flat):
        saved = read_controller(setup.controller.file)
        flat.setdefault("controller.kind", kind := saved.kind)
        checks.require_fitting(_validate(flat), saved)
    if kind in _TAPS and setup.controller.file is None:
        flat.setdefault("controller.taps", _TAPS[kind])
    is_ideal = (setup.sensor.kind, setup.mirror.kind) == ("ideal", "fourier")
    flat.setdefault("sensor.spatial_filter", is_ideal and kind != "wiener")
    flat.setdefault("science.spatial_filter", is_ideal)
    flat.setdefault("science.radius", derived.order(setup))
    setup = _validate(flat)
    for fault in checks.faults(setup) if is_new else ():
        raise InputError(fault)
    return setup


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
    if setup.telescope.pixels > instrument.MOST_PIXELS and not instrument.is_folded(setup):
        raise InputError(
            f"telescope.pixels: {setup.telescope.pixels} would need hundreds of GB of memory with "
            f"this pupil and mirror. Give at most {instrument.MOST_PIXELS}."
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
    if profile.outer_scale is not None:
        flat.setdefault("atmosphere.outer_scale", profile.outer_scale)


def _fill_sensor(flat: dict[str, Any], setup: Setup) -> None:
    sensor, actuators = setup.sensor, setup.mirror.actuators
    if sensor.kind == "pyramid":
        flat.setdefault("sensor.subapertures", actuators)
        if sensor.modulation:  # no more than λ/D apart
            flat.setdefault(
                "sensor.modulation_points", max(8, 4 * math.ceil(math.pi * sensor.modulation / 2))
            )
    elif sensor.kind == "shack-hartmann":
        flat.setdefault(
            "sensor.subapertures", count := sensor.subapertures or max(2, actuators - 1)
        )
        flat.setdefault(
            "sensor.sampling",
            max(sensor.pixels / 3, sensor.pixels * count / setup.telescope.pixels),
        )


def _fill_mirror(flat: dict[str, Any], setup: Setup) -> None:
    if setup.telescope.pupil in TELESCOPES:
        flat.setdefault("telescope.diameter", TELESCOPES[setup.telescope.pupil])
    if setup.mirror.kind == "actuators" and setup.mirror.modes is None:
        flat["mirror.modes"] = max(2, instrument.most_modes(setup))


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
