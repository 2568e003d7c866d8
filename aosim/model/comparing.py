"""Holds a finished run against the closed-form model."""

import re
from pathlib import Path

from aosim.errors import InputError, warn
from aosim.model import prediction
from aosim.report.comparison_sections import comparison_sections
from aosim.results import folder, labels, plots, saving
from aosim.results.comparison import Comparison, compare_case
from aosim.results.types import Result
from aosim.scenario import arguments, checks
from aosim.support import machine


def _chosen_mode(run: Result, text: str | None) -> tuple[int, int]:
    setups = [case.stage for case in run.cases]
    if text is None:
        return plots.example_mode(setups)
    if not (match := re.fullmatch(r"[(\[\s]*([-+]?\d+)[,;\s]+([-+]?\d+)[)\]\s]*", text)):
        raise InputError(f"--mode: {text!r} is not a mode. Give m and n, like --mode 10,14.")
    m, n = int(match[1]), int(match[2])
    for setup in setups:
        if fault := checks.mode_fault(setup, (m, n)):
            raise InputError(f"--mode: {fault}")
        if (modes := setup.model.modes) and not {(m, n), (-m, -n)} & set(modes):
            raise InputError(f"--mode: the run's model.modes leaves out {m, n}. Give one of those.")
    return m, n


def compare(run: Result, progress: arguments.Progress | None = None) -> list[Comparison]:
    """Each case of a finished run, held against the closed-form model."""
    names = {case.name for case in run.cases}  # without those that failed
    cases = tuple(case for case in run.scenario.cases if case.name in names)
    scenario = run.scenario.model_copy(update={"cases": cases})
    threads = prediction.fitting_threads(scenario, "closed-form", machine.cores())
    model = prediction.run_model(scenario, "closed-form", threads, progress)
    arguments.warn_of_doubts(model)
    return list(map(compare_case, labels.case_labels(run), run.cases, model.cases))


def compare_folder(path: Path, mode: str | None, progress: arguments.Progress) -> list[Comparison]:
    """Add the comparison to a run's folder and report. `mode` is the one to draw, as "m,n"."""
    run = saving.open_simulation(path)
    chosen = _chosen_mode(run, mode)
    with folder.amending(path) as staging:
        comparisons = compare(run, progress)
        content = {"mode": chosen, "cases": [comparison.as_json() for comparison in comparisons]}
        trouble = saving.save_addition(
            path,
            staging,
            folder.COMPARISON,
            content,
            lambda: comparison_sections(comparisons, chosen),
        )
    if trouble:
        warn(trouble)
    return comparisons
