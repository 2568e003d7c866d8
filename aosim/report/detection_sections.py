"""The parts of a report that tell which planets could be detected."""

from collections.abc import Sequence

from aosim.report.page import Section
from aosim.results import labels, plots
from aosim.results.detection import halves
from aosim.results.types import CaseResult
from aosim.support.figures import Curve, Plot, plot_figure


def detection_sections(cases: Sequence[tuple[str, CaseResult]]) -> list[Section]:
    """The report's section on sensitivity, for the labelled cases that have any."""
    limits = []
    times = []
    rows = []
    assumptions: dict[str, list[str]] = {}
    for group, (label, case) in enumerate(cases):
        curves = case.sensitivity
        planet = case.detection
        if curves is None or planet is None:
            continue
        separation = curves["separation"]
        limits += [
            Curve(label, separation, curves["contrast_5_sigma"], group),
            Curve("", separation, curves["photon_limit"], group, "dashed"),
        ]
        times.append(Curve(label, separation, curves["time_to_detect_s"] / 3600, group))
        wanted = case.setup.sensitivity
        faintest = f"{planet['contrast_5_sigma']:.1e} in {labels.duration(wanted.exposure)}"
        time = f"{labels.duration(planet['time_to_detect_s'])} for {wanted.planet_contrast:g}"
        floor = f"{planet['photon_limit']:.1e}" if planet["photon_limit"] else "no noise"
        rows.append((label, f"{planet['separation']:g} λ/D", faintest, floor, time))
        assumptions.setdefault(planet["assumes"], []).append(label)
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
        "time that a given planet needs. The table is for one separation, which "
        "sensitivity.separation sets."
    )
    remarks = [f"{'; '.join(names)}: {text}" for text, names in assumptions.items()]
    if len(assumptions) == 1:
        remarks = list(assumptions)
    headings = "Case", "At", "5σ contrast", "Photon limit", "Time to 5σ"
    return [Section("Sensitivity", caption, figure, headings, rows, remarks)]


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
