"""The two halves of an image in which a controller darkens one."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from aosim.report.page import Section
from aosim.results import labels
from aosim.results.detection import detection, detection_sections
from aosim.results.types import CaseResult
from aosim.scenario import derived

_SIDES = {"dark": 1, "bright": -1}


def _halves(case: CaseResult) -> dict[str, CaseResult]:
    """The case with each half alone, or nothing if its controller darkens none."""
    stages = [x for x in (case.stage, case.stage.first_stage) if x.controller.dark_side is not None]
    if not stages:
        return {}
    axis = derived.separations(case.setup)
    signs = derived.dark_signs(stages[0], axis, axis[:, None])
    maps = {name: np.where(signs == sign, case.contrast, np.nan) for name, sign in _SIDES.items()}
    return {
        name: dataclasses.replace(case, contrast=values)
        for name, values in maps.items()
        if not np.isnan(values).all()
    }


def with_halves(case: CaseResult) -> CaseResult:
    """The case with its `dark_half` and `bright_half` filled in."""
    found: dict[str, Any] = {
        f"{name}_half": {
            "median_contrast": half.median_contrast,
            "median_lifetime_s": half.median_lifetime,
            "sensitivity": {key: x.tolist() for key, x in detection(half)._asdict().items()},
        }
        for name, half in _halves(case).items()
    }
    return dataclasses.replace(case, **found)


def half_sections(cases: Sequence[tuple[str, CaseResult]]) -> list[Section]:
    """The report's sections on the halves, for the labelled cases that have them."""
    halves = [
        (f"{label}, {name} half", x) for label, case in cases for name, x in _halves(case).items()
    ]
    if not halves:
        return []
    caption = "Medians on the half that controller.dark_side points to, and on the other."
    rows = [labels.row_with_errors(*half)[:3] for half in halves]
    limits = [x._replace(title="Sensitivity on each half") for x in detection_sections(halves)]
    return [Section("The two halves", caption, b"", labels.HEADINGS[:3], rows), *limits]
