"""The part of a report that shows what limits each case's contrast."""

import math
from collections.abc import Sequence

import numpy as np

from aosim.report.page import Section
from aosim.results import plots
from aosim.results.types import CaseResult
from aosim.support.figures import Curve, Plot, plot_figure

_TERMS = {"lag": 0, "noise": 3, "scintillation": 4, "colour": 2, "anisoplanatism": 5}  # colours
_MOST_DRAWN = 12


def _plot(label: str, case: CaseResult) -> Plot:
    separation = np.array(case.budget["separation"])
    curves = [
        Curve(name, separation, np.array(case.budget[name]), colour)
        for name, colour in _TERMS.items()
        if any(case.budget.get(name, ()))
    ]
    radii, means = plots.ring_medians(case, case.contrast, np.mean)
    inside = radii <= separation[-1]
    curves.append(Curve("the case's contrast", radii[inside], means[inside], -1, "dashed"))
    return Plot(plots.SEPARATION, "Contrast", curves, log_x=False, title=label)


def budget_sections(cases: Sequence[tuple[str, CaseResult]]) -> list[Section]:
    """The report's section on the contrast budget, for the labelled cases that have one."""
    cases = [(label, case) for label, case in cases if case.budget]
    if not cases:
        return []
    names = [x for x in _TERMS if x != "anisoplanatism" or any(x in c.budget for _, c in cases)]

    def cell(values: Sequence[float] | None) -> str:
        if values is None:
            return ""
        return f"{np.median(values):.1e}" if any(values) else "none"

    rows = [(label, *(cell(case.budget.get(x)) for x in names)) for label, case in cases]
    caption = (
        "What each cause leaves by itself, from the model, as means in rings. The table has their "
        "medians. Lag includes what the mirror cannot make. The causes interfere, so they add up "
        "only roughly, and vibration, aliasing, aberrations and the coronagraph's leak are not "
        "among them."
    )
    if len(cases) > _MOST_DRAWN:
        caption += f" The figure shows the first {_MOST_DRAWN} cases."
    drawn = [_plot(*item) for item in cases[:_MOST_DRAWN]]
    across = 2 if len(drawn) < 5 else 3
    figure = plot_figure(drawn, down=math.ceil(len(drawn) / across))
    headings = "Case", *(name.capitalize() for name in names)
    return [Section("Contrast budget", caption, figure, headings, rows)]
