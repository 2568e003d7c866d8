"""A resolved scenario as TOML and as JSON."""

import hashlib
import math
from collections.abc import Collection, Mapping
from typing import Any

import tomli_w
from pydantic import BaseModel

from aosim.atmosphere.spectrum import mean_wind
from aosim.readers.files import FROM_RAW_BYTES
from aosim.scenario import keys, pupil_maps
from aosim.scenario.cases import instrument_of
from aosim.scenario.kinds.coronagraphs import FocalMaskSpec
from aosim.scenario.loading import flat_values
from aosim.scenario.revisions import REVISION
from aosim.scenario.schema import OwnScience, OwnSensor, Scenario, Setup, stage_tables
from aosim.support.cache import digest

#: The keys by which a profile's r0 is converted.
_READ_A_PROFILE = "atmosphere.r0_wavelength", "atmosphere.dispersion"


def plain(value: Any, strict_json: bool = False) -> Any:
    """A value as only dicts, lists and scalars.

    Strict JSON has "inf" and "-inf", and null for NaN.
    """
    if isinstance(value, BaseModel):
        value = {key: item for key, item in value if item is not None}
    if isinstance(value, Mapping):
        return {key: plain(item, strict_json) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, strict_json) for item in value]
    if strict_json and isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _sweep(scenario: Scenario) -> dict[str, list[Any]]:
    settings = [dict(case.settings) for case in scenario.cases]
    return {key: list(dict.fromkeys(case[key] for case in settings)) for key in settings[0]}


def _draws(scenario: Scenario) -> dict[str, Any]:
    return {draw.key: {draw.kind: draw.values} for draw in scenario.randomize}


def sweeps_the_profile(swept: Collection[str]) -> bool:
    """Whether these `swept` keys change what a profile gives, which a saved file cannot hold."""
    return not {"atmosphere.profile", *_READ_A_PROFILE}.isdisjoint(swept)


def _document(scenario: Scenario) -> dict[str, Any]:
    cases = [flat_values(case.setup) for case in scenario.cases]
    sweep = _sweep(scenario)
    # A key that differs between cases is swept, or follows from one that is.
    fixed = {
        key: value
        for key, value in cases[0].items()
        if value is not None and key not in sweep and all(case[key] == value for case in cases)
    }
    if scenario.atmosphere.seeing is not None:
        fixed.pop("atmosphere.r0", None)
    is_r0_the_profiles = not {"atmosphere.r0", "atmosphere.seeing"} & {*fixed, *sweep}
    needs_profile = "atmosphere.layers" not in fixed or is_r0_the_profiles
    fixed.pop("atmosphere.layers" if needs_profile else "atmosphere.profile", None)
    if "atmosphere.profile" in sweep:
        fixed.pop("atmosphere.layers", None)
    tables = {"sweep": sweep, "randomize": _draws(scenario)}
    return dict(plain(keys.nest(fixed) | {name: table for name, table in tables.items() if table}))


def to_toml(scenario: Scenario) -> str:
    """A file that gives the same cases whatever later versions choose as defaults."""
    header = "# Bare numbers are in SI, angles in degrees and seeing in arcseconds.\n"
    return header + tomli_w.dumps(_document(scenario)).translate(FROM_RAW_BYTES)


def differing_keys(one: Scenario, other: Scenario) -> list[str]:
    """The keys whose resolved values differ between two scenarios."""
    first, second = (keys.flatten(_document(scenario)) for scenario in (one, other))
    if not any(case.setup.atmosphere.dispersion for case in one.cases):
        for flat in first, second:  # it does nothing then, and a released scenario lacks its site's
            flat.pop("atmosphere.altitude", None)
    return [key for key in first | second if first.get(key) != second.get(key)]


def _file_contents(setup: Setup) -> tuple[object, ...]:
    """What a case's files put into it. The repr of this is part of the format."""
    instrument = instrument_of(setup)
    pupil = instrument.pupil
    science = instrument.science
    shape = setup.telescope.pupil if pupil.file is None else digest(pupil.mask())

    stop: object = setup.science.stop
    if stop and isinstance(science.coronagraph, FocalMaskSpec):
        stop = digest(science.coronagraph.stop_mask(pupil))
    elif stop:
        stop = False

    maps = []
    if science.apodizer is not None:
        maps.append(digest(pupil_maps.apodizer(science.apodizer, pupil)))
    measured = science.aberrations.measured(pupil)
    if measured is not None:
        maps.append(digest(measured))
    atmosphere = setup.atmosphere
    return (shape, pupil.pixels, pupil.obscuration), stop, atmosphere.layers, atmosphere.r0, *maps


def inputs_digest(scenario: Scenario) -> str:
    """A digest of what the files that the scenario names put into its cases."""
    contents = [_file_contents(case.setup) for case in scenario.cases]
    return hashlib.sha256(repr(contents).encode()).hexdigest()[:16]


def input_facts(scenario: Scenario) -> dict[str, Any]:
    """What a summary keeps of the physics, files and objects that its scenario does not hold."""
    tables: list[object] = []
    for case in scenario.cases:
        tables += [stage.sensor for stage in stage_tables(case.setup).values()]
        tables.append(case.setup.science)
    objects = dict.fromkeys(x.optics for x in tables if isinstance(x, OwnSensor | OwnScience))
    facts: dict[str, Any] = {"revision": REVISION, "inputs": inputs_digest(scenario)}
    if objects:
        facts["own_optics"] = [optics.signature() for optics in objects]
    return facts


def overview(setup: Setup) -> dict[str, float]:
    """The figures that follow from a case's keys, which `aosim show` adds to them."""
    first, *later = instrument_of(setup).by_stage()
    layers = setup.atmosphere.layers
    figures = {
        "r0_m": first.sky.r0,
        "mean_wind_m_s": mean_wind([x.weight for x in layers], [x.speed for x in layers]),
        "layers": len(layers),
        "modes": first.modes,
        "open_fraction": first.pupil.open_fraction(),
        "photons_per_frame": first.photons_per_frame(),
    }
    for second in later:
        figures["second_stage_modes"] = second.modes
        figures["second_stage_photons_per_frame"] = second.photons_per_frame()
    return figures


def to_json(scenario: Scenario) -> dict[str, Any]:
    """The first case's keys, the sweep, and what follows from them."""
    cases = [
        {"name": x.name, "settings": dict(x.settings), "derived": overview(x.setup)}
        for x in scenario.cases
    ]
    document = keys.nest(flat_values(scenario)) | {
        "record": scenario.record.model_dump(exclude_defaults=True),
        "randomize": _draws(scenario),
        "sweep": _sweep(scenario),
        "derived": overview(scenario),
        "cases": cases,
    }
    return dict(plain(document, strict_json=True))
