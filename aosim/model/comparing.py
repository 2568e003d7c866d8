"""Holds a finished run against the closed-form model."""

import functools
import re
from pathlib import Path

from aosim.errors import InputError, warn_of
from aosim.model import prediction
from aosim.report.comparison_sections import comparison_sections
from aosim.report.writing import add_to_report
from aosim.results import folder, labels, plots, saving
from aosim.results.comparison import Comparison, compare_case
from aosim.results.types import Result
from aosim.results.warning_lists import issue_warnings
from aosim.scenario import arguments, checks
from aosim.scenario.cases import instrument_of
from aosim.support import machine


def _chosen_mode(run: Result, text: str | None) -> tuple[int, int]:
    if text is None:
        return plots.example_mode(run.cases)
    match = re.fullmatch(r"[(\[\s]*([-+]?\d+)[,;\s]+([-+]?\d+)[)\]\s]*", text)
    if not match:
        raise InputError(f"--mode: {text!r} is not a mode. Give m and n, like --mode 10,14.")
    m, n = map(int, match.groups())
    for case in run.cases:
        error = checks.mode_error(instrument_of(case.setup), (m, n))
        if error:
            raise InputError(f"--mode: {error}")
        modes = case.setup.model.modes
        if modes and not {(m, n), (-m, -n)} & set(modes):
            raise InputError(f"--mode: the run's model.modes leaves out {m, n}. Give one of those.")
    return m, n


def compare(run: Result, progress: arguments.Progress | None = None) -> list[Comparison]:
    """Each case of a finished run, held against the closed-form model."""
    names = {case.name for case in run.cases}  # without those that failed
    cases = tuple(case for case in run.scenario.cases if case.name in names)
    scenario = run.scenario.model_copy(update={"cases": cases})
    threads = prediction.fitting_threads(scenario, "closed-form", machine.cores())
    model = prediction.run_model(scenario, "closed-form", threads, progress)
    issue_warnings(model)
    return list(map(compare_case, labels.case_labels(run), run.cases, model.cases))


def compare_folder(path: Path, mode: str | None, progress: arguments.Progress) -> list[Comparison]:
    """Add the comparison to a run's folder and report. `mode` is the one to draw, as "m,n"."""
    run = saving.open_simulation(path)
    chosen = _chosen_mode(run, mode)
    with folder.amending(path) as staging:
        comparisons = compare(run, progress)
        content = {"mode": chosen, "cases": [comparison.as_json() for comparison in comparisons]}
        saving.write_json(staging / folder.COMPARISON, content)
        sections = functools.partial(comparison_sections, comparisons, chosen)
        troubles = add_to_report(path, staging, folder.COMPARISON, sections)
    warn_of(troubles)
    return comparisons
