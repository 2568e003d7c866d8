"""The parts of a report that tell which planets could be detected."""

from collections.abc import Sequence

import numpy as np

from aosim.report.page import Section
from aosim.results import labels, plots
from aosim.results.detection import detection, halves
from aosim.results.types import CaseResult
from aosim.support.figures import Curve, Plot, plot_figure


def detection_sections(cases: Sequence[tuple[str, CaseResult]]) -> list[Section]:
    """The report's section on sensitivity, for the labelled cases that have any."""
    limits = []
    times = []
    rows = []
    for group, (label, case) in enumerate(cases):
        separation, limit, photons, seconds = detection(case)
        if not len(separation):
            continue
        limits += [
            Curve(label, separation, limit, group),
            Curve("", separation, photons, group, "dashed"),
        ]
        times.append(Curve(label, separation, seconds / 3600, group))
        wanted = case.setup.sensitivity
        faintest = f"{np.median(limit):.1e} in {labels.duration(wanted.exposure)}"
        time = f"{labels.duration(float(np.median(seconds)))} for {wanted.planet_contrast:g}"
        floor = f"{np.median(photons):.1e}" if photons.any() else "no noise"
        rows.append((label, faintest, floor, time))
    if not rows:
        return []
    figure = plot_figure(
        [
            Plot(plots.SEPARATION, "5σ contrast", limits, log_x=False),
            Plot(plots.SEPARATION, "Time to detect the planet (h)", times, log_x=False),
        ]
    )
    caption = (
        "The faintest planet that reaches 5σ in one (λ/D)², with the photon limit dashed, and the "
        "time that a given planet needs. The mean halo is taken as known, and so is any drift that "
        "is too slow for the run to show. The table has medians over the separations."
    )
    headings = "Case", "5σ contrast", "Photon limit", "Time to 5σ"
    return [Section("Sensitivity", caption, figure, headings, rows)]


def half_sections(cases: Sequence[tuple[str, CaseResult]]) -> list[Section]:
    """The report's sections on the halves, for the labelled cases that have them."""
    parts = [
        (f"{label}, {name} half", x) for label, case in cases for name, x in halves(case).items()
    ]
    if not parts:
        return []
    caption = "Medians on the half that controller.dark_side points to, and on the other."
    rows = [labels.row_with_errors(*half)[:3] for half in parts]
    limits = [x._replace(title="Sensitivity on each half") for x in detection_sections(parts)]
    return [Section("The two halves", caption, b"", labels.HEADINGS[:3], rows), *limits]
