"""Predicts a scenario with the semi-analytic model."""

import dataclasses
import os
from collections import defaultdict
from pathlib import Path

from threadpoolctl import threadpool_limits

from aosim.backends.cpu.device import CPU
from aosim.errors import InputError, gravest_first, keeping_warnings, naming, warn, warn_of
from aosim.model import modelling
from aosim.model.assumptions import assumptions, idealised
from aosim.readers.values import nearest
from aosim.report.run_page import run_report
from aosim.report.writing import write_report
from aosim.results import folder, saving
from aosim.results.detection import with_sensitivity
from aosim.results.types import Result
from aosim.results.warning_lists import beyond_the_cases, issue_warnings
from aosim.scenario import arguments, cautions
from aosim.scenario.arguments import Progress
from aosim.scenario.cases import case_spec, case_specs, instrument_of
from aosim.scenario.schema import Case, Scenario
from aosim.support import machine
from aosim.system import memory, room
from aosim.system.starlight import starlight

METHODS = "closed-form", "monte-carlo"


@keeping_warnings()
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
    cores = arguments.thread_count(threads)
    method = str(method).strip().lower().replace("_", "-")
    if method not in METHODS:
        raise InputError(f"method: {method!r} is not available. {nearest(method, METHODS)}")
    cases = case_specs(scenario)
    arguments.warn_of_unused(scenario, "the model", ("record", "dataset", "randomize"))
    if method == "closed-form" and any(case.model.spatial_correlation for case in cases):
        warn("model.spatial_correlation has no effect on the closed form.", scenario.source)
    if method == "monte-carlo" and any(x.instrument.stage.controller.filters_waves for x in cases):
        raise InputError(
            "method: the recipe does not know which way the wind blows, and the Wiener controller "
            "does. Use the closed form."
        )
    target = None if out is None else Path(out)
    if target is not None:
        folder.require_free(target, saving.run_entries(scenario), force)
    cores = fitting_threads(scenario, method, cores)
    room.require_disk(scenario.source, sum(map(memory.result_bytes, cases)), target)

    if target is None:
        result = run_model(scenario, method, cores, progress)
    else:
        with folder.staging(target, force) as staging:
            result = run_model(scenario, method, cores, progress)
            saving.save_result(result, staging)
            troubles = write_report(staging, lambda: run_report(result))
        warn_of(troubles)
    issue_warnings(result)
    return result


def fitting_threads(scenario: Scenario, method: str, threads: int) -> int:
    """As many of the `threads` as fit in memory. A model that does not fit with one is refused."""
    cases = case_specs(scenario)
    monte_carlo = method == "monte-carlo"
    while threads > 1 and memory.model_bytes(cases, monte_carlo, threads) > machine.free_memory():
        threads -= 1
    room.require_memory(scenario.source, memory.model_bytes(cases, monte_carlo, threads))
    return threads


def run_model(scenario: Scenario, method: str, threads: int, progress: Progress | None) -> Result:
    """The model's result, with its assumptions among each case's warnings. Nothing is saved."""
    arguments.require_own_controllers(scenario)
    monte_carlo = method == "monte-carlo"
    sharing: dict[object, list[Case]] = defaultdict(list)
    assumed = {}
    for case in scenario.cases:
        setup, assumed[case.name] = idealised(case.setup, monte_carlo)
        ideal_case = case.model_copy(update={"setup": setup})
        sharing[modelling.shared_part(case_spec(setup))].append(ideal_case)
    groups = [(x, modelling.build_points(case_spec(x[0].setup))) for x in sharing.values()]

    total = sum(len(points.positions) * len(cases) for cases, points in groups)
    advance = arguments.counter(total, progress)
    advance(0)
    results = {}
    setups = {case.name: case.setup for case in scenario.cases}
    real = {name: instrument_of(setup) for name, setup in setups.items()}
    with threadpool_limits(1, "blas"), naming(scenario.source):
        for cases, points in groups:
            model = modelling.build_field_model(instrument_of(cases[0].setup))
            for result in modelling.model_cases(
                cases, real, model, points, monte_carlo, threads, advance
            ):
                notes = (
                    *assumed[result.name],
                    *assumptions(result, model, monte_carlo),
                    *cautions.case_warnings(case_spec(setups[result.name]), is_run=False),
                    *result.warnings,
                )
                as_given = dataclasses.replace(
                    result, setup=setups[result.name], warnings=gravest_first(notes)
                )
                results[result.name] = with_sensitivity(
                    as_given, starlight(real[result.name]), False
                )
    ordered = tuple(results[case.name] for case in scenario.cases)
    warnings = beyond_the_cases(arguments.all_warnings(scenario), ordered)
    return Result(scenario, ordered, method, CPU.kind, CPU.name, 0.0, {}, warnings=warnings)
