"""What the record of every kind of sensor, mirror and coronagraph holds."""

from collections.abc import Iterable, Mapping
from typing import Any

from aosim.scenario.schema import Setup


class Kind:
    """The record of one kind of component: all that the rest of aosim may know about it."""

    label: str  #: for messages and reports
    keys: tuple[str, ...] = ()  #: those of its section that it uses, and some other kinds do not

    def defaults(self, setup: Setup) -> Mapping[str, Any]:
        """Values, by "section.key", for the keys that the user left out."""
        return {}

    def faults(self, setup: Setup) -> Iterable[str]:
        """Each reason why a case with it cannot run, starting with the key to change."""
        return ()

    def doubts(self, setup: Setup) -> Iterable[str]:
        """Each warning about its keys, starting with the key to change."""
        return ()


#: The spatial filters are the paper's idealisation, so real components go without them.
UNFILTERED = {"sensor.spatial_filter": False, "science.spatial_filter": False}
