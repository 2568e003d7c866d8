"""Keeps work that was begun before a correction to the conventions that it was begun with.

Revision 1 left out the turbulence that is finer than the grid, took lenslets, stops and the
detector's pixels at the grid's points, and scaled every stop's file to its whole array.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from aosim.scenario import kinds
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


def doubts(setup: Setup) -> Iterator[str]:
    """A warning that names what was corrected after a case was begun, if anything was."""
    if setup.revision == REVISION:
        return
    touched = {
        "the Strehl ratio and the image's brightness": True,
        "the lenslets' flux": "sampling" in kinds.sensor(setup).keys,
        "the stop": kinds.coronagraph(setup).has_stop,
        "the detector's counts": setup.detector.exposure,
        "the unit of sensor_image without noise": setup.record.sensor_image,
    }
    yield (
        "This work was begun with an earlier aosim, and keeps its conventions to the end. These "
        f"have since been corrected: {'; '.join(name for name, x in touched.items() if x)}. For "
        "the corrected values, start afresh with --force."
    )
