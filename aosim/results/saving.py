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
from aosim.errors import InputError
from aosim.results import folder
from aosim.results.fits_files import Extension, read_arrays, write_arrays
from aosim.results.page import Section, with_part
from aosim.results.types import FORMAT, CaseResult, Result
from aosim.scenario import derived
from aosim.scenario.controller_files import controller_units
from aosim.scenario.loading import load_saved, with_sections
from aosim.scenario.schema import Atmosphere, Scenario
from aosim.scenario.writing import input_facts, plain, to_toml

MEASUREMENT_ENTRIES = folder.SUMMARY, folder.REPORT, folder.MAPS, folder.SPECTRA

_ABOUT = "method", "device", "device_name", "frames_per_second", "stage_seconds"
_LIFETIME, _VARIANCE = Extension("LIFETIME", "lifetime", "s"), Extension("VARIANCE", "variance")
_CASE_MAPS = (
    Extension("CONTRAST", "contrast"),
    _LIFETIME,
    Extension("LIFETIME_ERR", "lifetime_error", "s"),
    _VARIANCE,
    Extension("PINNED_LIFETIME", "pinned_lifetime", "s"),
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
    Extension("PSD", "psd"),
    Extension("EXPOSURE", "exposure", "s", False),
    Extension("VARIANCE_OF_MEAN", "variance_of_mean"),
)
_CASE_SPECTRA = (
    *_INTENSITY_SPECTRA,
    Extension("MODES", "modes", "", False),
    Extension("GAIN", "gains", "", False),
    Extension("COEFFICIENTS", "coefficients", "", False),
    Extension("START_GAIN", "start_gains", "", False),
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


def save_result(result: Result, out: Path) -> None:
    """Write everything but the streams."""
    from aosim.results.detection import detection  # matplotlib is slow to import
    from aosim.results.report import run_report

    (out / folder.SCENARIO).write_text(to_toml(result.scenario), encoding="utf-8")
    for case in result.cases:
        (out / case.name).mkdir(exist_ok=True)
        for name, extensions in ((folder.MAPS, _CASE_MAPS), (folder.SPECTRA, _CASE_SPECTRA)):
            write_arrays(out / case.name / name, case, extensions, case.setup.science.sampling)
        if derived.needs_training(case.setup) and len(case.gains) == derived.modes(case.setup):
            units = controller_units(
                case.setup, Design(case.gains, case.coefficients, case.start_gains)
            )
            units.writeto(out / case.name / folder.CONTROLLER, overwrite=True)
    (out / folder.REPORT).write_text(run_report(result), encoding="utf-8")
    cases = [
        {
            "name": case.name,
            "settings": case.settings,
            "median_contrast": case.median_contrast,
            "median_lifetime_s": case.median_lifetime,
            "strehl": case.strehl,
            "star_peak_photons_s": derived.star_peak(case.setup, case.strehl),
            "sensitivity": {name: x.tolist() for name, x in detection(case)._asdict().items()},
            "warnings": case.warnings,
        }
        # The saved scenario has no room for the layers of a swept profile.
        | ({"atmosphere": case.setup.atmosphere} if "atmosphere.profile" in case.settings else {})
        for case in result.cases
    ]
    about = {key: getattr(result, key) for key in _ABOUT}
    write_json(out / folder.SUMMARY, about | input_facts(result.scenario) | {"cases": cases})


def save_measurement(estimate: LifetimeEstimate, facts: dict[str, Any], out: Path) -> None:
    """Write the analysis of a user's images. The `facts` go into its summary."""
    from aosim.results.report import measurement_report

    write_arrays(out / folder.MAPS, estimate, _MEASURED_MAPS)
    write_arrays(out / folder.SPECTRA, estimate, _INTENSITY_SPECTRA)
    report = measurement_report(estimate, facts)
    (out / folder.REPORT).write_text(report, encoding="utf-8", errors="replace")
    found = {"median_lifetime_s": estimate.median_lifetime, "warnings": estimate.warnings}
    write_json(out / folder.SUMMARY, facts | found)


def save_addition(
    run: Path, staging: Path, name: str, content: dict[str, Any], sections: Sequence[Section]
) -> None:
    """Write a JSON file, and the report of the folder `run` with more sections, into `staging`."""
    write_json(staging / name, content)
    if (run / folder.REPORT).is_file():
        report = (run / folder.REPORT).read_text(encoding="utf-8", errors="replace")
    else:
        from aosim.results.report import run_report

        report = run_report(open_result(run))
    (staging / folder.REPORT).write_text(with_part(report, name, sections), encoding="utf-8")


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
    if "cases" not in summary:
        raise InputError(f"{out}: holds a cube's analysis, not a run. Read its {folder.MAPS}.")
    try:
        with warnings.catch_warnings(action="ignore"):  # a cut file warns, and then fails
            return _read_run(out, summary)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise folder.damaged(out, error) from None


def _read_run(out: Path, summary: dict[str, Any]) -> Result:
    scenario = load_saved(out / folder.SCENARIO)
    entries = {entry["name"]: entry for entry in summary["cases"]}
    if "atmosphere.profile" in dict(scenario.cases[0].settings):  # its files may have changed
        skies = [Atmosphere(**entries[case.name]["atmosphere"]) for case in scenario.cases]
        scenario = with_sections(scenario, "atmosphere", skies)
    cases = tuple(
        CaseResult(
            name=entry["name"],
            settings=dict(case.settings),
            setup=case.setup,
            strehl=math.nan if entry["strehl"] is None else entry["strehl"],
            warnings=tuple(entry["warnings"]),
            **read_arrays(out / entry["name"] / folder.MAPS, _CASE_MAPS),
            **read_arrays(out / entry["name"] / folder.SPECTRA, _CASE_SPECTRA),
        )
        for case, entry in ((case, entries[case.name]) for case in scenario.cases)
    )
    return Result(scenario, cases, **{key: summary[key] for key in _ABOUT})
