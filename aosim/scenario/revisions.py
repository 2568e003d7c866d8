"""The corrections of the physics since the first release, and the work that each one touches.

Only today's physics is in the code. Stored work says with which revision it was made, and this
table tells whether today's would give something else.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from aosim.atmosphere.profiles import PROFILES
from aosim.errors import warn
from aosim.optics.science.aberrations import DRAWN_PIXELS
from aosim.scenario import pupil_maps
from aosim.scenario.cases import CaseSpec, case_specs
from aosim.scenario.kinds.coronagraphs import FocalMaskSpec
from aosim.scenario.loading import with_sections
from aosim.scenario.schema import SECOND, Scenario

#: Of today's physics.
REVISION = 3


class Correction(NamedTuple):
    """A result that was wrong before a `revision`."""

    revision: int
    what: str
    touches: Callable[[CaseSpec], object]
    #: Whether it changes what a file gives, so that the file's digest cannot be compared.
    changes_files: bool = False
    swept: str | None = None  #: a key that must be swept for it to touch anything


def _has_lenslets(case: CaseSpec) -> bool:
    return any("sampling" in stage.sensor.keys for stage in case.instrument.stages)


def _filters_a_real_sensor(case: CaseSpec) -> bool:
    return any(x.has_real_sensor and x.sensor.spatial_filter for x in case.instrument.stages)


def _has_stop(case: CaseSpec) -> bool:
    return isinstance(case.instrument.science.coronagraph, FocalMaskSpec)


def _has_slow_mirror(case: CaseSpec) -> bool:
    return any(stage.lag.response for stage in case.instrument.stages)


def _has_redrawn_aberrations(case: CaseSpec) -> bool:
    aberrations = case.instrument.science.aberrations
    is_random = aberrations.static + aberrations.drifting > 0
    return is_random and case.instrument.pupil.pixels != DRAWN_PIXELS


def _has_holes(case: CaseSpec) -> bool:
    science = case.instrument.science
    return pupil_maps.has_holes(science.apodizer, science.aberrations.file, case.instrument.pupil)


def _has_two_stages_off_axis(case: CaseSpec) -> bool:
    first, *later = case.instrument.stages
    return any(first.sensor.offset) and any(x.sensor.offset == first.sensor.offset for x in later)


_CORRECTIONS = (
    Correction(2, "the Strehl ratio and the image's brightness", lambda case: True),
    Correction(2, "the lenslets' flux", _has_lenslets),
    Correction(2, "the sensor's filter at the pupil's edge", _filters_a_real_sensor),
    Correction(2, "the stop", _has_stop, changes_files=True),
    Correction(2, "the detector's counts", lambda case: case.instrument.science.detector),
    Correction(2, "the unit of sensor_image without noise", lambda case: case.record.sensor_image),
    Correction(3, "the mirror's lag", _has_slow_mirror),
    Correction(3, "the air's dispersion", lambda case: case.instrument.sky.dispersion),
    Correction(3, "the star's twinkling", lambda case: case.instrument.sky.scintillation),
    Correction(3, "the band of the random aberrations", _has_redrawn_aberrations),
    Correction(3, "the holes in a map", _has_holes, changes_files=True),
    Correction(3, "the second stage's guide star", _has_two_stages_off_axis),
    Correction(3, "the repeated cases", lambda case: True, swept=f"{SECOND}controller.objective"),
)


def revision_of(facts: Mapping[str, Any]) -> int:
    """The revision of the work whose manifest or summary has these `facts`."""
    return int(facts.get("revision", 1))


def first_revision_of(facts: Mapping[str, Any]) -> int:
    """The revision with which some work was first begun, before it was extended or done again."""
    return int(facts.get("first_revision", revision_of(facts)))


def corrections(scenario: Scenario, facts: Mapping[str, Any]) -> list[Correction]:
    """The corrections that touch any case of a scenario, since its work with those `facts`."""
    swept = None, *dict(scenario.cases[0].settings)
    later = [x for x in _CORRECTIONS if x.revision > revision_of(facts) and x.swept in swept]
    return [x for x in later if any(map(x.touches, case_specs(scenario)))]


def described(found: list[Correction]) -> str:
    """A sentence that names some corrections."""
    return f"These have since been corrected: {'; '.join(x.what for x in found)}."


def corrected_defaults(scenario: Scenario, facts: Mapping[str, Any]) -> list[str]:
    """The keys left out of a scenario, whose defaults differed in work with those `facts`."""
    second = scenario.second_stage
    is_left_out = second is not None and "offset" not in second.sensor.model_fields_set
    return [f"{SECOND}sensor.offset"] if is_left_out and revision_of(facts) < 3 else []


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


def with_saved_exactness(saved: Scenario, scenario: Scenario) -> tuple[Scenario, Scenario]:
    """The two scenarios, with `exact` as the saved work had it, wherever that key is left out.

    Work from before that key took no shortcut, and must go on without.
    """
    is_real = any(x.has_real_sensor for case in case_specs(saved) for x in case.instrument.stages)
    was_exact = saved.exact if "exact" in saved.cases[0].setup.model_fields_set else is_real

    def as_begun(each: Scenario) -> Scenario:
        if not was_exact or any("exact" in x.setup.model_fields_set for x in each.cases):
            return each
        return with_sections(each, "exact", [True] * len(each.cases))

    return as_begun(saved), as_begun(scenario)
