"""The controllers of an evaluation, each as a case with the very same sensor."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from aosim.control.custom import fingerprint
from aosim.errors import InputError, naming
from aosim.readers.controller_files import read_controller
from aosim.readers.values import known_name, nearest
from aosim.scenario import own_optics
from aosim.scenario.cases import CaseSpec, case_spec, instrument_of
from aosim.scenario.kinds.controllers import CONTROLLERS
from aosim.scenario.loading import given_values
from aosim.scenario.resolving import resolve
from aosim.scenario.schema import Case, Scenario, Setup

_BUILT_IN = [name for name, kind in CONTROLLERS.items() if not kind.is_users_own]


class Contestant(NamedTuple):
    """One controller of an evaluation."""

    name: str
    setup: Setup  #: the scenario's keys with this controller, under the nominal sky
    controller: Any  #: the user's object, or None
    identity: str | None  #: by which resuming knows it, or None if it cannot be pickled

    @property
    def case(self) -> CaseSpec:
        """The case that it is run as."""
        return case_spec(self.setup, self.name)

    def without_shortcuts(self) -> "Contestant":
        """The same with `exact` set."""
        return self._replace(setup=self.setup.model_copy(update={"exact": True}))


def _choice(name: str, given: Any) -> tuple[dict[str, str], Any, str | None]:
    """Its keys of [controller], the user's object if it is one, and its identity."""
    if not isinstance(given, str | os.PathLike):
        return {"kind": "custom"}, given, fingerprint(given)
    kind = known_name(given, _BUILT_IN)
    if kind:
        return {"kind": kind}, None, kind
    path = Path(os.path.expanduser(given)).absolute()  # noqa: PTH111 (it never raises)
    if not os.path.isfile(path):  # noqa: PTH113 (nor does this)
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
    nominal = scenario.cases[0].setup
    instrument = instrument_of(nominal)
    table = f"{instrument.prefix}controller."
    given = given_values(nominal)
    left_out = table, "record.", "detector."
    common = {key: value for key, value in given.items() if not key.startswith(left_out)}
    if not instrument.stage.has_real_sensor:
        needs_all = any(CONTROLLERS[keys["kind"]].filters_waves for keys, _, _ in choices.values())
        is_filtered = instrument.stage.sensor.spatial_filter and not needs_all
        common.setdefault(f"{instrument.prefix}sensor.spatial_filter", is_filtered)

    cases = []
    for name, (keys, _, _) in choices.items():
        used = () if "file" in keys else CONTROLLERS[keys["kind"]].keys
        kept = {table + key: given[table + key] for key in used if table + key in given}
        chosen = {table + key: value for key, value in keys.items()}
        with naming(f"{scenario.source}: controller {name!r}"):
            setup = resolve(common | kept | chosen, is_new=True)
        cases.append(Case(name=name, settings=(), setup=setup))

    attached = own_optics.attach(scenario.model_copy(update={"cases": tuple(cases)}), **optics)
    return [Contestant(x.name, x.setup, *choices[x.name][1:]) for x in attached.cases]
