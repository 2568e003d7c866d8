"""The corrections of the physics since the first release, and the work that each one touches.

Only today's physics is in the code. Stored work says with which revision it was made, and this
table tells whether today's would give something else.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from aosim.atmosphere.profiles import PROFILES
from aosim.errors import warn
from aosim.scenario.cases import CaseSpec, case_specs
from aosim.scenario.kinds.coronagraphs import FocalMaskSpec
from aosim.scenario.loading import with_sections
from aosim.scenario.schema import Scenario

#: Of today's physics.
REVISION = 2


class Correction(NamedTuple):
    """A result that was wrong before a `revision`."""

    revision: int
    what: str
    touches: Callable[[CaseSpec], object]
    #: Whether it changes what a file gives, so that the file's digest cannot be compared.
    changes_files: bool = False


def _has_lenslets(case: CaseSpec) -> bool:
    return any("sampling" in stage.sensor.keys for stage in case.instrument.stages)


def _filters_a_real_sensor(case: CaseSpec) -> bool:
    return any(x.has_real_sensor and x.sensor.spatial_filter for x in case.instrument.stages)


def _has_stop(case: CaseSpec) -> bool:
    return isinstance(case.instrument.science.coronagraph, FocalMaskSpec)


_CORRECTIONS = (
    Correction(2, "the Strehl ratio and the image's brightness", lambda case: True),
    Correction(2, "the lenslets' flux", _has_lenslets),
    Correction(2, "the sensor's filter at the pupil's edge", _filters_a_real_sensor),
    Correction(2, "the stop", _has_stop, changes_files=True),
    Correction(2, "the detector's counts", lambda case: case.instrument.science.detector),
    Correction(2, "the unit of sensor_image without noise", lambda case: case.record.sensor_image),
)


def revision_of(facts: Mapping[str, Any]) -> int:
    """The revision of the work whose manifest or summary has these `facts`."""
    return int(facts.get("revision", 1))


def first_revision_of(facts: Mapping[str, Any]) -> int:
    """The revision with which some work was first begun, before it was extended or done again."""
    return int(facts.get("first_revision", revision_of(facts)))


def corrections(scenario: Scenario, facts: Mapping[str, Any]) -> list[Correction]:
    """The corrections that touch any case of a scenario, since its work with those `facts`."""
    later = [x for x in _CORRECTIONS if x.revision > revision_of(facts)]
    return [x for x in later if any(map(x.touches, case_specs(scenario)))]


def described(found: list[Correction]) -> str:
    """A sentence that names some corrections."""
    return f"These have since been corrected: {'; '.join(x.what for x in found)}."


def with_saved_layers(scenario: Scenario, saved: Scenario) -> Scenario:
    """The scenario with the layers and r0 that an earlier release read from its profile's file."""
    if scenario.atmosphere.profile in (None, *PROFILES) or saved.atmosphere.profile is not None:
        return scenario
    saved_tables = {case.name.lstrip("_"): case.setup.atmosphere for case in saved.cases}
    tables = []
    for case in scenario.cases:
        today = case.setup.atmosphere
        then = saved_tables.get(case.name.lstrip("_"), today)
        is_r0_given = {"r0", "seeing"} & today.model_fields_set
        r0 = today.r0 if is_r0_given else then.r0
        tables.append(today.model_copy(update={"layers": then.layers, "r0": r0}))
    if tables != [case.setup.atmosphere for case in scenario.cases]:
        warn(
            f"{scenario.atmosphere.profile}: now gives other layers than when this work was begun, "
            "perhaps because the reading of profiles has been corrected. The work goes on with "
            "the layers that it saved. For the new ones, start afresh with --force."
        )
    return with_sections(scenario, "atmosphere", tables)
