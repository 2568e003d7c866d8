"""Writes results to a folder, and opens them again."""

import json
import math
import os
import warnings
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from aosim.analysis.lifetime import LifetimeEstimate
from aosim.control.design import Design
from aosim.errors import Grave, InputError
from aosim.readers.controller_files import SavedController, write_controller
from aosim.results import folder
from aosim.results.detection import as_curves
from aosim.results.evaluation import Evaluation, Score
from aosim.results.fits_files import Extension, read_arrays, write_arrays
from aosim.results.types import FORMAT, CaseResult, Result
from aosim.results.values import FailedCase, median_errors
from aosim.scenario.cases import instrument_of
from aosim.scenario.loading import load_saved, with_sections
from aosim.scenario.schema import Atmosphere, Case, Scenario, stage_tables
from aosim.scenario.writing import input_facts, plain, sweeps_the_profile, to_toml

MEASUREMENT_ENTRIES = folder.SUMMARY, folder.REPORT, folder.MAPS, folder.SPECTRA

_HALVES = "dark_half", "bright_half"
_ABOUT = "method", "device", "device_name", "frames_per_second", "stage_seconds"
_LIFETIME = Extension("LIFETIME", "lifetime", "s")
_VARIANCE = Extension("VARIANCE", "variance")
_CASE_MAPS = (
    Extension("CONTRAST", "contrast"),
    _LIFETIME,
    Extension("LIFETIME_ERR", "lifetime_error", "s"),
    _VARIANCE,
    Extension("PINNED_LIFETIME", "pinned_lifetime", "s"),
    Extension("STATIC_CONTRAST", "static_contrast"),
    Extension("THROUGHPUT", "throughput"),
)
_MEASURED_MAPS = (
    Extension("MEAN", "mean"),
    _LIFETIME,
    Extension("LIFETIME_ERR", "error", "s"),
    _VARIANCE,
    Extension("NOISE_VARIANCE", "noise_variance"),
)
_INTENSITY_SPECTRA = (
    Extension("FREQUENCY", "frequency", "Hz", False),
    Extension("PSD", "psd", "Hz-1"),
    Extension("EXPOSURE", "exposure", "s", False),
    Extension("VARIANCE_OF_MEAN", "variance_of_mean"),
)
_CASE_SPECTRA = (
    *_INTENSITY_SPECTRA,
    Extension("MODES", "modes", "", False),
    Extension("GAIN", "gains", "", False),
    Extension("COEFFICIENTS", "coefficients", "", False),
    Extension("START_GAIN", "start_gains", "", False),
    Extension("HISTORY_TIME", "history_time", "s", False),
    Extension("HISTORY_CONTRAST", "history_contrast", "", False),
    Extension("MODAL_FREQUENCY", "modal_frequency", "Hz", False),
    Extension("OPEN_LOOP_PSD", "open_loop_psd", "m2 Hz-1", False),
    Extension("RESIDUAL_PSD", "residual_psd", "m2 Hz-1", False),
)


def run_entries(scenario: Scenario) -> list[str]:
    """The paths, within its folder, that a run may write."""
    inner = [f"{c.name}/{name}" for c in scenario.cases for name in folder.CASE_FILES]
    return [folder.SUMMARY, folder.REPORT, folder.SCENARIO, *inner]


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write strict JSON, with the versions of the format and of aosim."""
    summary = {"format": FORMAT, "aosim_version": metadata.version("aosim")} | content
    text = json.dumps(plain(summary, strict_json=True), indent=2, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def _save_controllers(case: CaseResult, out: Path, is_run: bool) -> None:
    """Write each stage's trained controller. A model's is for the Fourier mirror."""
    *earlier, last = instrument_of(case.setup).by_stage()
    designs = {folder.CONTROLLER: (last, Design(case.gains, case.coefficients, case.start_gains))}
    if case.first_design is not None:
        designs[folder.FIRST_CONTROLLER] = earlier[0], case.first_design
    for name, (instrument, design) in designs.items():
        stage = instrument.stage
        if not stage.controller.needs_training or not (is_run or case.setup.model.modes is None):
            continue
        tables = stage_tables(case.setup)[instrument.prefix]
        saved = SavedController(
            design,
            kind=tables.controller.kind,
            order=stage.mirror.order,
            rate=stage.rate,
            delay=stage.lag.delay,
            mirror=tables.mirror.kind if is_run else "fourier",
        )
        write_controller(out / name, saved)


def _warnings_entry(messages: Sequence[str]) -> dict[str, Any]:
    """Warnings as a summary keeps them, with how many of the first are grave."""
    return {"warnings": messages, "grave_warnings": sum(isinstance(x, Grave) for x in messages)}


def _read_warnings(entry: dict[str, Any]) -> tuple[str, ...]:
    messages = entry.get("warnings", [])
    grave = entry.get("grave_warnings", 0)
    return *map(Grave, messages[:grave]), *messages[grave:]


def _case_entry(case: CaseResult) -> dict[str, Any]:
    """A case's entry in the summary."""
    contrast_error, lifetime_error = median_errors(case)
    entry = {
        "name": case.name,
        "settings": case.settings,
        "median_contrast": case.median_contrast,
        "median_lifetime_s": case.median_lifetime,
        "median_contrast_error": contrast_error,
        "median_lifetime_error_s": lifetime_error,
        "lifetime_shortfall": case.lifetime_shortfall,
        "approximations": case.approximations,
        "strehl": case.strehl,
        "petal_rms_m": case.petal_rms,
        "star_peak_photons_s": instrument_of(case.setup).star_peak(case.strehl),
        "sensitivity": {name: x.tolist() for name, x in (case.sensitivity or {}).items()},
        "detection": case.detection,
        "budget": case.budget,
        **_warnings_entry(case.warnings),
    }
    entry |= {name: getattr(case, name) for name in _HALVES if getattr(case, name)}
    if sweeps_the_profile(case.settings):  # the saved scenario has no room for these layers
        entry["atmosphere"] = case.setup.atmosphere
    return entry


def save_result(result: Result, out: Path) -> None:
    """Write all of a run or a model but its streams and its report."""
    (out / folder.SCENARIO).write_text(to_toml(result.scenario), encoding="utf-8")
    for case in result.cases:
        (out / case.name).mkdir(exist_ok=True)
        sampling = case.setup.science.sampling
        write_arrays(out / case.name / folder.MAPS, case, _CASE_MAPS, sampling)
        write_arrays(out / case.name / folder.SPECTRA, case, _CASE_SPECTRA, sampling)
        _save_controllers(case, out / case.name, result.method == "simulation")

    summary = {key: getattr(result, key) for key in _ABOUT} | input_facts(result.scenario)
    summary |= _warnings_entry(result.warnings)
    names = (name for case in result.cases for name in case.approximations)
    summary["approximations"] = list(dict.fromkeys(names))
    summary["cases"] = [_case_entry(case) for case in result.cases]
    summary["failed_cases"] = [vars(case) for case in result.failed_cases]
    write_json(out / folder.SUMMARY, summary)


def save_measurement(estimate: LifetimeEstimate, facts: dict[str, Any], out: Path) -> None:
    """Write the analysis of a user's images, with the `facts` in its summary."""
    write_arrays(out / folder.MAPS, estimate, _MEASURED_MAPS)
    write_arrays(out / folder.SPECTRA, estimate, _INTENSITY_SPECTRA)
    found = {"median_lifetime_s": estimate.median_lifetime, "warnings": estimate.warnings}
    write_json(
        out / folder.SUMMARY, facts | {"rejected_samples": estimate.rejected_samples} | found
    )


def save_evaluation(evaluation: Evaluation, facts: dict[str, Any], out: Path) -> None:
    """Write an evaluation with these `facts` in its summary."""
    (out / folder.SCENARIO).write_text(to_toml(evaluation.scenario), encoding="utf-8")
    write_json(out / folder.EVALUATION, evaluation.as_json())
    write_json(
        out / folder.SUMMARY, {"method": "evaluation"} | input_facts(evaluation.scenario) | facts
    )


def open_evaluation(out: Path, scenario: Scenario) -> Evaluation:
    """The finished evaluation of that `scenario` in a folder."""

    def score(entry: dict[str, Any]) -> Score:
        known = {name: x for name, x in entry.items() if x is not None}
        return Score(**known)._replace(cost=float(entry["cost"]))

    try:
        saved = json.loads((out / folder.EVALUATION).read_bytes())
        scores = {name: tuple(map(score, entries)) for name, entries in saved["scores"].items()}
        return Evaluation(scenario, tuple(saved["episodes"]), saved["design"], scores)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise folder.damaged(out, error) from None


def open_simulation(out: Path) -> Result:
    """The result of a finished run. A model's is refused."""
    result = open_result(out)
    if result.method != "simulation":
        raise InputError(f"{out}: holds a model. Give the folder of aosim run.")
    return result


def open_result(path: str | os.PathLike[str]) -> Result:
    """Read the folder of a finished run or model."""
    out = Path(path)
    summary = folder.read_summary(out)
    if summary.get("method") == "dataset":
        raise InputError(
            f"{out}: holds a data set. Open its {folder.EPISODES} with xarray.open_zarr."
        )
    if summary.get("method") == "evaluation":
        raise InputError(f"{out}: holds an evaluation. Read its {folder.EVALUATION}.")
    if "cases" not in summary:
        raise InputError(f"{out}: holds a cube's analysis, not a run. Read its {folder.MAPS}.")
    try:
        with warnings.catch_warnings(action="ignore"):  # a cut file warns, and then fails
            return _read_run(out, summary)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise folder.damaged(out, error) from None


def _read_case(out: Path, case: Case, entry: dict[str, Any]) -> CaseResult:
    # An earlier release did not measure it.
    petal_rms = entry.get("petal_rms_m", 0.0 if case.setup.telescope.pupil == "circular" else None)
    return CaseResult(
        name=case.name,
        settings=dict(case.settings),
        setup=case.setup,
        strehl=math.nan if entry["strehl"] is None else entry["strehl"],
        petal_rms=math.nan if petal_rms is None else petal_rms,
        warnings=_read_warnings(entry),
        sensitivity=as_curves(entry.get("sensitivity")),
        detection=entry.get("detection"),
        lifetime_shortfall=entry.get("lifetime_shortfall", 0.0),
        approximations=tuple(entry.get("approximations", ())),
        budget=entry.get("budget", {}),
        dark_half=entry.get("dark_half"),
        bright_half=entry.get("bright_half"),
        **read_arrays(out / case.name / folder.MAPS, _CASE_MAPS),
        **read_arrays(out / case.name / folder.SPECTRA, _CASE_SPECTRA),
    )


def _with_stored_names(scenario: Scenario, names: set[str]) -> Scenario:
    """The scenario with the cases of those `names`.

    The first release gave no prefix to the folders whose names Windows reserves.
    """
    cases = [
        case if case.name in names else case.model_copy(update={"name": case.name.lstrip("_")})
        for case in scenario.cases
    ]
    return scenario.model_copy(update={"cases": tuple(x for x in cases if x.name in names)})


def _read_run(out: Path, summary: dict[str, Any]) -> Result:
    entries = {entry["name"]: entry for entry in summary["cases"]}
    reasons = {entry["name"]: entry["reason"] for entry in summary.get("failed_cases", ())}
    scenario = _with_stored_names(load_saved(out / folder.SCENARIO), {*entries, *reasons})
    if any("atmosphere" in entry for entry in entries.values()):  # its files may have changed
        skies = [
            x.setup.atmosphere if x.name in reasons else Atmosphere(**entries[x.name]["atmosphere"])
            for x in scenario.cases
        ]
        scenario = with_sections(scenario, "atmosphere", skies)
    cases = [_read_case(out, x, entries[x.name]) for x in scenario.cases if x.name not in reasons]
    failed = [
        FailedCase(x.name, dict(x.settings), reasons[x.name])
        for x in scenario.cases
        if x.name in reasons
    ]
    about = {key: summary[key] for key in _ABOUT}
    return Result(
        scenario,
        tuple(cases),
        **about,
        failed_cases=tuple(failed),
        warnings=_read_warnings(summary),
    )
