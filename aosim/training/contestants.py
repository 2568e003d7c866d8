"""The controllers of an evaluation, each as a case with the very same sensor."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from aosim.control.custom import fingerprint
from aosim.errors import InputError
from aosim.readers.values import known_name, nearest
from aosim.scenario import kinds, own_optics
from aosim.scenario.controller_files import read_controller
from aosim.scenario.loading import given_values
from aosim.scenario.resolving import resolve
from aosim.scenario.schema import CONTROLLER_KEYS, SECOND, WIENER_KINDS, Case, Scenario

_BUILT_IN = [controller for controller in CONTROLLER_KEYS if controller != "custom"]


class Contestant(NamedTuple):
    """One controller of an evaluation."""

    case: Case  #: named after it, with the nominal sky
    own: Any  #: the user's object, or None
    identity: str | None  #: by which resuming knows it, or None if it cannot be pickled


def _choice(name: str, given: Any) -> tuple[dict[str, str], Any, str | None]:
    """Its keys of [controller], the user's object if it is one, and its identity."""
    if not isinstance(given, str | os.PathLike):
        return {"kind": "custom"}, given, fingerprint(given)
    if kind := known_name(given, _BUILT_IN):
        return {"kind": kind}, None, kind
    if not os.path.isfile(path := Path(os.path.expanduser(given)).absolute()):  # noqa: PTH111, PTH113 (never raise)
        hint = nearest(str(given).lower(), _BUILT_IN)
        raise InputError(
            f"controller {name!r}: {str(given)!r} is neither a kind nor a file. {hint}"
        )
    keys = {"kind": read_controller(str(path)).kind, "file": str(path)}
    return keys, None, hashlib.sha256(path.read_bytes()).hexdigest()


def contestants(
    scenario: Scenario, controllers: Mapping[str, Any], **optics: Any
) -> list[Contestant]:
    """Each of the `controllers` in the scenario's last stage. `optics` are the user's own.

    A kind keeps the scenario's keys that it uses. If any needs the ideal sensor's filter off, all
    go without it.
    """
    if (
        not isinstance(controllers, Mapping)
        or not controllers
        or not all(isinstance(x, str) for x in controllers)
    ):
        raise InputError(
            'controllers: needs a name for each, like {"baseline": "integrator", "mine": network}.'
        )
    choices = {name: _choice(name, given) for name, given in controllers.items()}
    stage, nominal = SECOND * bool(scenario.second_stage), scenario.cases[0].setup
    table, flat = f"{stage}controller.", given_values(nominal)
    common = {
        key: x for key, x in flat.items() if not key.startswith((table, "record.", "detector."))
    }
    if not kinds.sensor(nominal.last_stage).forms_image:
        needs_all = any(keys["kind"] in WIENER_KINDS for keys, _, _ in choices.values())
        common.setdefault(
            f"{stage}sensor.spatial_filter",
            nominal.last_stage.sensor.spatial_filter and not needs_all,
        )

    found = []
    for name, (keys, own, identity) in choices.items():
        used = () if "file" in keys else CONTROLLER_KEYS[keys["kind"]]
        kept = {table + key: flat[table + key] for key in used if table + key in flat}
        try:
            setup = resolve(common | kept | {table + key: x for key, x in keys.items()}, True)
        except InputError as error:
            raise InputError(f"{scenario.source}: controller {name!r}: {error}") from None
        found.append(Contestant(Case(name=name, settings=(), setup=setup), own, identity))
    every = scenario.model_copy(update={"cases": tuple(x.case for x in found)})
    cases = own_optics.attach(every, **optics).cases
    return [x._replace(case=case) for x, case in zip(found, cases, strict=True)]
