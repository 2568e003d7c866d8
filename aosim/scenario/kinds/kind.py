"""What the record of every kind of sensor, mirror, controller and coronagraph has."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from aosim.readers.mask_files import File
from aosim.scenario.pupils import PupilSpec
from aosim.scenario.schema import SecondStage, Section

#: The spatial filters are the paper's idealisation, so real components go without them.
UNFILTERED = {"sensor.spatial_filter": False, "science.spatial_filter": False}


@dataclass(frozen=True)
class Kind:
    """One component of an instrument, as a frozen record of its keys.

    The record's class is its kind, and holds all that the rest of aosim may know about that kind.
    Its fields have the names and the units of the scenario's keys.
    """

    label: ClassVar[str]  #: for messages and reports
    #: The keys of its table that it uses, and that some other kinds do not.
    keys: ClassVar[tuple[str, ...]] = ()
    file_keys: ClassVar[tuple[str, ...]] = ()  #: the fields that hold a `File`
    is_users_own: ClassVar[bool] = False

    @classmethod
    def from_table(cls, table: Section) -> Self:
        """The record that a table of a scenario describes."""
        values = {x.name: getattr(table, x.name, x.default) for x in dataclasses.fields(cls)}
        for name in cls.file_keys:
            values[name] = File.named(getattr(table, name))
        return cls(**values)

    @classmethod
    def defaults(cls, tables: SecondStage, pupil: PupilSpec) -> Mapping[str, Any]:
        """Values, by "table.key", for the keys that the user left out of a stage's `tables`."""
        return {}
