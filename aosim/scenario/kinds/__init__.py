"""One record for each kind of sensor, mirror and coronagraph. Only they know the kinds' names."""

from collections.abc import Mapping

from aosim.scenario.kinds.coronagraphs import CORONAGRAPHS, CoronagraphKind
from aosim.scenario.kinds.kind import Kind
from aosim.scenario.kinds.mirrors import MIRRORS, MirrorKind
from aosim.scenario.kinds.sensors import SENSORS, SensorKind
from aosim.scenario.schema import Setup

#: The keys that choose a kind, and their choices. Each kind's defaults may choose a later one.
CHOICES: dict[str, Mapping[str, Kind]] = {
    "sensor.kind": SENSORS,
    "mirror.kind": MIRRORS,
    "science.coronagraph": CORONAGRAPHS,
}


def sensor(setup: Setup) -> SensorKind:
    """The record of a case's wavefront sensor."""
    return SENSORS[setup.sensor.kind]


def mirror(setup: Setup) -> MirrorKind:
    """The record of a case's deformable mirror."""
    return MIRRORS[setup.mirror.kind]


def coronagraph(setup: Setup) -> CoronagraphKind:
    """The record of a case's coronagraph."""
    return CORONAGRAPHS[setup.science.coronagraph]
