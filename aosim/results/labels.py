"""Cases and their figures in words, for the report and the terminal."""

import math
from pathlib import Path
from typing import Any

from aosim.results.values import CaseValues, RunValues, median_errors
from aosim.scenario.instrument import Instrument
from aosim.scenario.kinds.controllers import CONTROLLERS
from aosim.scenario.schema import FILE_KEYS, SECOND, stage_tables

HEADINGS = "Case", "Contrast", "Lifetime (ms)", "Strehl"


def _setting(key: str, value: Any) -> str:
    """One swept key and its value, in a few words."""
    name = key.rpartition(".")[2]
    if key.startswith(SECOND):
        return f"second stage: {_setting(key.removeprefix(SECOND), value)}"
    if key == "star.magnitude":
        return "no noise" if value == -math.inf else f"mag {value:g}"
    if key == "controller.objective":
        return f"for {value}"
    if key == "controller.file":
        return Path(value).parent.name or value
    if key in FILE_KEYS:
        value = Path(value).name
    if isinstance(value, str):
        return value if key.endswith("kind") else f"{name} {value}"
    if isinstance(value, bool) and key.startswith("atmosphere."):
        return name if value else f"no {name}"
    if isinstance(value, tuple) and value and isinstance(value[0], float):
        return f"{name} ({', '.join(f'{x:g}' for x in value)})"
    if isinstance(value, tuple):
        return f"1 {name.removesuffix('s')}" if len(value) == 1 else f"{len(value)} {name}"
    return f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {value}".lower()


def _case_label(case: CaseValues) -> str:
    settings = dict(case.settings)
    for prefix, tables in stage_tables(case.setup).items():
        if "objective" not in CONTROLLERS[tables.controller.kind].keys:
            settings.pop(f"{prefix}controller.objective", None)
    return ", ".join(_setting(key, value) for key, value in settings.items()) or case.setup.name


def case_labels(result: RunValues) -> list[str]:
    """A short description of each case, or its folder's name where those would not differ."""
    labels = [_case_label(case) for case in result.cases]
    return labels if len(set(labels)) == len(labels) else [case.name for case in result.cases]


def optics_terms(instrument: Instrument) -> list[str]:
    """What differs from the paper's ideal instrument, in words."""
    first, *later = instrument.stages
    science = instrument.science
    terms = []
    if not instrument.pupil.is_circular:
        name = instrument.pupil.telescope or Path(instrument.pupil.file_name or "").name
        terms.append(f"{name} pupil")
    if first.has_real_sensor:
        terms.append(first.sensor.label)
    terms += [f"second stage: {stage.sensor.label} at {stage.rate:g} Hz" for stage in later]
    if science.apodizer is not None:
        terms.append("apodizer")
    if not science.coronagraph.removes_only_the_mean:
        terms.append(science.coronagraph.label)
    return terms


def sky_terms(instrument: Instrument) -> list[str]:
    """What differs from the paper's sky and its one wavelength, in words."""
    bandwidth = instrument.science.bandwidth
    offset = instrument.stages[0].sensor.offset
    terms = {
        f"{bandwidth:.0%} band": bandwidth,
        "scintillation": instrument.sky.scintillation,
        "dispersion": instrument.sky.dispersion,
        f"guide star {math.hypot(*offset):.3g}″ off": any(offset),
    }
    return [name for name, is_on in terms.items() if is_on]


def table_row(label: str, case: CaseValues) -> tuple[str, ...]:
    """A case under `HEADINGS`."""
    strehl = f"{case.strehl:.3f}".replace("nan", "unknown")
    return label, f"{case.median_contrast:.2e}", f"{1e3 * case.median_lifetime:.1f}", strehl


def row_with_errors(label: str, case: CaseValues) -> tuple[str, ...]:
    """A case under `HEADINGS`, with the sampling errors of its medians if it has any."""
    _, contrast, lifetime, strehl = table_row(label, case)
    contrast_error, lifetime_error = median_errors(case)
    if contrast_error:
        contrast += f" ± {contrast_error:.0e}"
    if lifetime_error:
        decimals = max(1, -math.floor(math.log10(1e3 * lifetime_error)))
        lifetime = f"{1e3 * case.median_lifetime:.{decimals}f} "
        lifetime += f"± {1e3 * lifetime_error:.{decimals}f}"
    return label, contrast, lifetime, strehl


def table_rows(result: RunValues, with_errors: bool = False) -> list[tuple[str, ...]]:
    """Every case under `HEADINGS`, with those that failed last."""
    failed = [(case.name, "failed", "", "") for case in result.failed_cases]
    row = row_with_errors if with_errors else table_row
    return [*map(row, case_labels(result), result.cases), *failed]


def with_error(value: float, error: float) -> str:
    """A ratio, with enough decimals to show its error."""
    decimals = max(2, -math.floor(math.log10(error))) if error > 0 else 2
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def duration(seconds: float) -> str:
    """A time as text, in the unit that suits it."""
    for unit, length in ("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60):
        if seconds >= (length if length < 86400 else 3 * length):
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s"


def speed(result: RunValues) -> str:
    """How fast it ran, and on what."""
    device = f"{result.device.upper()} ({result.device_name})"
    return f"{result.frames_per_second:,.0f} frames/s on the {device}"
