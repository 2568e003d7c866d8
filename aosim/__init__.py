"""End-to-end adaptive optics with a coronagraph, and the lifetimes of its speckles."""

import importlib
from typing import TYPE_CHECKING, Any

from aosim import old_names
from aosim.errors import AosimWarning, InputError, SimulationError

if TYPE_CHECKING:
    from aosim import extend, sensitivity
    from aosim.analysis.lifetime import LifetimeEstimate
    from aosim.campaign.measuring import measure_lifetime
    from aosim.campaign.simulation import simulate
    from aosim.model.prediction import predict
    from aosim.results.evaluation import Evaluation
    from aosim.results.saving import open_result
    from aosim.results.types import CaseResult, Result
    from aosim.scenario.loading import load
    from aosim.scenario.schema import Scenario
    from aosim.training.datasets import write_dataset
    from aosim.training.evaluating import evaluate
    from aosim.training.stepping import Frame, Loop

__all__ = [
    "AosimWarning",
    "CaseResult",
    "Evaluation",
    "Frame",
    "InputError",
    "LifetimeEstimate",
    "Loop",
    "Result",
    "Scenario",
    "SimulationError",
    "evaluate",
    "extend",
    "load",
    "measure_lifetime",
    "open_result",
    "predict",
    "sensitivity",
    "simulate",
    "write_dataset",
]

# Imported on first use, so that the command line answers at once.
_HOMES = {
    "CaseResult": "results.types",
    "Evaluation": "results.evaluation",
    "evaluate": "training.evaluating",
    "Frame": "training.stepping",
    "LifetimeEstimate": "analysis.lifetime",
    "Loop": "training.stepping",
    "Result": "results.types",
    "Scenario": "scenario.schema",
    "load": "scenario.loading",
    "measure_lifetime": "campaign.measuring",
    "open_result": "results.saving",
    "predict": "model.prediction",
    "simulate": "campaign.simulation",
    "write_dataset": "training.datasets",
}


old_names.install()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("aosim")
    if name in ("env", "extend", "sensitivity"):  # env is not in __all__, because it needs an extra
        return importlib.import_module(f"aosim.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'aosim' has no attribute {name!r}")
    return getattr(importlib.import_module(f"aosim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
