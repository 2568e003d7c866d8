"""Cases and their figures in words, for the report and the terminal."""

import math
from pathlib import Path
from typing import Any

from aosim.results.values import CaseValues, RunValues, median_errors
from aosim.scenario import kinds
from aosim.scenario.schema import FILE_KEYS, SECOND, WIENER_KINDS, Setup

HEADINGS = "Case", "Contrast", "Lifetime (ms)", "Strehl"


def _setting(key: str, value: Any) -> str:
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
        return value if key.endswith("kind") else f"{key.rpartition('.')[2]} {value}"
    if isinstance(value, bool) and key.startswith("atmosphere."):
        return "no " * (not value) + key.rpartition(".")[2]
    if isinstance(value, tuple) and value and isinstance(value[0], float):
        return f"{key.rpartition('.')[2]} ({', '.join(f'{x:g}' for x in value)})"
    if isinstance(value, tuple):
        return f"{len(value)} {key.rpartition('.')[2][:-1]}{'s' * (len(value) != 1)}"
    return f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {value}".lower()


def case_labels(result: RunValues) -> list[str]:
    """A short description of each case, or its folder's name where those would not differ."""
    labels = [
        ", ".join(
            _setting(*setting)
            for setting in case.settings.items()
            if setting[0] != "controller.objective" or case.setup.controller.kind in WIENER_KINDS
        )
        or case.stage.name
        for case in result.cases
    ]
    return labels if len(set(labels)) == len(labels) else [case.name for case in result.cases]


def instrument(setup: Setup) -> list[str]:
    """What differs from the paper's ideal instrument, in words."""
    sensor, coronagraph = kinds.sensor(setup), kinds.coronagraph(setup)
    found = [f"{Path(setup.telescope.pupil).name} pupil"] * (setup.telescope.pupil != "circular")
    found += [sensor.label] * sensor.forms_image
    if setup.second_stage is not None:
        last = setup.last_stage
        found.append(f"second stage: {kinds.sensor(last).label} at {last.loop.rate:g} Hz")
    found += ["apodizer"] * bool(setup.science.apodizer)
    return found + [coronagraph.label] * (not coronagraph.removes_only_the_mean(setup))


def sky_terms(setup: Setup) -> list[str]:
    """What differs from the paper's sky and its one wavelength, in words."""
    terms = {
        f"{setup.science.bandwidth:.0%} band": setup.science.bandwidth,
        "scintillation": setup.atmosphere.scintillation,
        "dispersion": setup.atmosphere.dispersion,
        f"guide star {math.hypot(*setup.sensor.offset):.3g}″ off": any(setup.sensor.offset),
    }
    return [name for name, is_on in terms.items() if is_on]


def table_row(label: str, case: CaseValues) -> tuple[str, ...]:
    """A case under `HEADINGS`."""
    strehl = f"{case.strehl:.3f}".replace("nan", "unknown")
    return label, f"{case.median_contrast:.2e}", f"{1e3 * case.median_lifetime:.1f}", strehl


def row_with_errors(label: str, case: CaseValues) -> tuple[str, ...]:
    """A case under `HEADINGS`, with the sampling errors of its medians if it has any."""
    (_, contrast, lifetime, strehl), (first, second) = table_row(label, case), median_errors(case)
    if first:
        contrast += f" ± {first:.0e}"
    if second:
        decimals = max(1, -math.floor(math.log10(1e3 * second)))
        lifetime = f"{1e3 * case.median_lifetime:.{decimals}f} ± {1e3 * second:.{decimals}f}"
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
