"""Predicts a scenario with the semi-analytic model."""

import dataclasses
import os
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

from threadpoolctl import threadpool_limits

from aosim.backends.cpu.device import CPU
from aosim.campaign import planning
from aosim.errors import InputError, warn
from aosim.model import modelling
from aosim.model.assumptions import assumptions, idealised
from aosim.readers.values import nearest
from aosim.results import folder, saving
from aosim.results.halves import with_halves
from aosim.results.types import Result
from aosim.scenario import arguments
from aosim.scenario.arguments import Progress
from aosim.scenario.schema import WIENER_KINDS, Case, Scenario
from aosim.support import machine
from aosim.system import memory

METHODS = "closed-form", "monte-carlo"


def predict(
    scenario: Scenario,
    out: str | os.PathLike[str] | None = None,
    *,
    method: str = "closed-form",
    force: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """What `simulate` would give, from the semi-analytic model.

    `method` is "closed-form", or "monte-carlo" for the paper's recipe. The other arguments are
    those of `simulate`, and `progress(done, total)` is told of points of the image.
    """
    arguments.require_scenario(scenario, "predict")
    cores, target = arguments.thread_count(threads), None if out is None else Path(out)
    if (method := str(method).strip().lower().replace("_", "-")) not in METHODS:
        raise InputError(f"method: {method!r} is not available. {nearest(method, METHODS)}")
    setups = [case.stage for case in scenario.cases]
    arguments.warn_of_unused(scenario, "the model", ("record", "dataset", "randomize"))
    if method == "closed-form" and any(setup.model.spatial_correlation for setup in setups):
        warn(f"{scenario.source}: model.spatial_correlation has no effect on the closed form.")
    if method == "monte-carlo" and any(x.controller.kind in WIENER_KINDS for x in setups):
        raise InputError(
            "method: the recipe does not know which way the wind blows, and the Wiener controller "
            "does. Use the closed form."
        )
    with ExitStack() as stack:
        if target is not None:
            folder.require_free(target, saving.run_entries(scenario), force)
        cores = fitting_threads(scenario, method, cores)
        results = sum(map(memory.result_bytes, setups))
        planning.require_disk(scenario.source, results, target)
        staging = None if target is None else stack.enter_context(folder.staging(target, force))
        result = run_model(scenario, method, cores, progress)
        trouble = None if staging is None else saving.save_result(result, staging)
    arguments.warn_of_doubts(result, trouble)
    return result


def fitting_threads(scenario: Scenario, method: str, threads: int) -> int:
    """As many of the `threads` as fit in memory. A model that does not fit with one is refused."""
    setups, free = [case.stage for case in scenario.cases], machine.free_memory()
    while (needed := memory.model_bytes(setups, method == "monte-carlo", threads)) > free:
        if threads == 1:
            planning.require_memory(scenario.source, needed)
            break
        threads -= 1
    return threads


def run_model(scenario: Scenario, method: str, threads: int, progress: Progress | None) -> Result:
    """The result alone, with its assumptions among each case's warnings."""
    arguments.require_own_controllers(scenario)
    groups: dict[object, list[Case]] = defaultdict(list)
    assumed = {}
    for case in scenario.cases:
        setup, assumed[case.name] = idealised(case.setup, method == "monte-carlo")
        groups[modelling.field_inputs(setup)].append(case.model_copy(update={"setup": setup}))
    points = [modelling.build_points(cases[0].stage) for cases in groups.values()]
    total = sum(len(p.positions) * len(c) for p, c in zip(points, groups.values(), strict=True))
    advance, results = arguments.counter(total, progress), {}
    monte_carlo = method == "monte-carlo"
    advance(0)
    try:
        with threadpool_limits(1, "blas"):
            for cases, own in zip(groups.values(), points, strict=True):
                model = modelling.build_field_model(cases[0].stage)
                for result in modelling.model_cases(
                    cases, model, own, monte_carlo, threads, advance
                ):
                    notes = (
                        *assumed[result.name],
                        *assumptions(result, model, monte_carlo),
                        *result.warnings,
                    )
                    results[result.name] = with_halves(dataclasses.replace(result, warnings=notes))
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None
    ordered = tuple(results[case.name] for case in scenario.cases)
    return Result(scenario, ordered, method, CPU.kind, CPU.name, 0.0, {})
