"""The names that pickles from earlier releases hold, and what each of them is today."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

#: The classes that have moved, by their old module and name.
_MOVED = {
    "aosim.campaign.agents": {"Agents": "aosim.training.agents.Agents"},
    "aosim.campaign.lockstep": {"Lockstep": "aosim.training.stepped_loops.SteppedLoops"},
    "aosim.campaign.stepped_loops": {"SteppedLoops": "aosim.training.stepped_loops.SteppedLoops"},
    "aosim.campaign.stepping": {
        "Frame": "aosim.training.stepping.Frame",
        "Loop": "aosim.training.stepping.Loop",
    },
}
#: The modules of a pickled loop's parts, which the loop now builds anew from its keys.
_REBUILT = (
    "aosim.cpu",
    "aosim.cpu.device",
    "aosim.cpu.panels",
    "aosim.device",
    "aosim.optics.actuators",
    "aosim.optics.camera",
    "aosim.optics.coronagraphs",
    "aosim.optics.imager",
    "aosim.optics.mirror",
    "aosim.optics.real_sensor",
    "aosim.system.realizations",
)
#: What 8ccc212 kept among a case's keys, though they were no keys.
_NOT_KEYS = "upstream", "revision", "among_noiseless"


class _Discarded:
    """What stands for a pickled part that is not used any more."""

    def __new__(cls, *fields: Any) -> "_Discarded":
        return super().__new__(cls)


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name in _MOVED.get(self.__name__, {}):
            module, _, new_name = _MOVED[self.__name__][name].rpartition(".")
            return getattr(importlib.import_module(module), new_name)
        if self.__name__ in _REBUILT and name.lstrip("_")[:1].isupper():
            return _Discarded
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """What Python asks for a module that it finds nowhere else."""

    def find_spec(self, name: str, *where: Any) -> importlib.machinery.ModuleSpec | None:
        if name not in _MOVED and name not in _REBUILT:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=True)

    def create_module(self, spec: importlib.machinery.ModuleSpec) -> ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        pass


def install() -> None:
    """Let pickle find the old modules."""
    sys.meta_path.append(_OldModules())


def todays_keys(stored: dict[str, Any], second_stage: Any) -> dict[str, Any]:
    """The values of a pickled table of keys, as they are laid out today.

    A loop of 8ccc212 held its second stage's tables in place of the first's, which it kept as
    `upstream`. `second_stage` is the class of those tables.
    """
    keys = {name: value for name, value in stored.items() if name not in _NOT_KEYS}
    first = stored.get("upstream")
    if first is not None:
        tables = {name: keys[name] for name in second_stage.model_fields}
        keys |= {name: getattr(first, name) for name in tables}
        keys["second_stage"] = second_stage.model_construct(**tables)
    return keys
