"""Keeps work that was begun before a correction to the conventions that it was begun with.

Revision 1 left out the turbulence that is finer than the grid, took lenslets, stops and the
detector's pixels at the grid's points, and scaled every stop's file to its whole array.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from aosim.atmosphere.profiles import PROFILES
from aosim.errors import warn
from aosim.scenario import kinds
from aosim.scenario.loading import with_sections
from aosim.scenario.schema import REVISION, Scenario, Setup


def revision_of(facts: Mapping[str, Any]) -> int:
    """The revision of the work whose manifest or summary has these `facts`."""
    return int(facts.get("revision", 1))


def as_begun(scenario: Scenario, revision: int) -> Scenario:
    """The scenario with the conventions of that `revision`."""
    if revision == scenario.revision:
        return scenario
    cases = tuple(
        case.model_copy(
            update={
                "name": case.name.lstrip("_"),  # the names that Windows reserves had no prefix
                "setup": case.setup.model_copy(update={"revision": revision}),
            }
        )
        for case in scenario.cases
    )
    return scenario.model_copy(update={"revision": revision, "cases": cases})


def with_profile_as_begun(scenario: Scenario, begun: Scenario) -> Scenario:
    """The scenario with the layers and r0 that revision 1 read from its profile's file."""
    if scenario.revision > 1 or scenario.atmosphere.profile in (None, *PROFILES):
        return scenario
    saved = {case.name: case.setup.atmosphere for case in begun.cases}
    skies = []
    for case in scenario.cases:
        now = case.setup.atmosphere
        was, is_given = saved.get(case.name, now), {"r0", "seeing"} & now.model_fields_set
        skies.append(
            now.model_copy(update={"layers": was.layers, "r0": (now if is_given else was).r0})
        )
    if skies != [case.setup.atmosphere for case in scenario.cases]:
        warn(
            f"{scenario.atmosphere.profile}: now gives other layers than when this work was begun, "
            "perhaps because the reading of profiles has been corrected. The work goes on with "
            "the layers that it saved. For the new ones, start afresh with --force."
        )
    return with_sections(scenario, "atmosphere", skies)


def doubts(setup: Setup) -> Iterator[str]:
    """A warning that names what was corrected after a case was begun, if anything was."""
    if setup.revision == REVISION:
        return
    touched = {
        "the Strehl ratio and the image's brightness": True,
        "the lenslets' flux": "sampling" in kinds.sensor(setup).keys,
        "the sensor's filter at the pupil's edge": (
            setup.sensor.spatial_filter and kinds.sensor(setup).forms_image
        ),
        "the stop": kinds.coronagraph(setup).has_stop,
        "the detector's counts": setup.detector.exposure,
        "the unit of sensor_image without noise": setup.record.sensor_image,
    }
    yield (
        "This work was begun with an earlier aosim, and keeps its conventions to the end. These "
        f"have since been corrected: {'; '.join(name for name, x in touched.items() if x)}. For "
        "the corrected values, start afresh with --force."
    )
