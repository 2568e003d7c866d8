"""The part of a report that tells of a subtraction from telemetry."""

from collections.abc import Sequence

from aosim.report.page import Section
from aosim.results import plots
from aosim.results.subtraction import HEADINGS, Outcome
from aosim.support.figures import map_figure


def subtraction_sections(outcomes: Sequence[Outcome], modes: int, window: float) -> list[Section]:
    """The sections on a subtraction of so many `modes` from each `window` [s]."""
    drawn = outcomes[: plots.MOST_CASES_DRAWN]
    ratios = [plots.case_map(x.label, x.case, x.maps.variance_ratio) for x in drawn]
    means = [plots.case_map(x.label, x.case, x.maps.mean_after) for x in drawn]
    remarks = [
        f"{outcome.label}: the planet at ({planet['x']:g}, {planet['y']:g}), of contrast "
        f"{planet['contrast']:.3g}, is recovered as {planet['recovered_contrast']:.3g} ± "
        f"{planet['error']:.1g}."
        for outcome in outcomes
        for planet in outcome.planets()
    ]
    return [
        Section(
            "Subtraction from telemetry",
            f"The first {modes} Legendre modes of each {window:g} s of the images that the "
            "sensor's measurements predict were subtracted. The table has medians over the "
            "controlled region, and γ is the rms error of those modes over their own rms.",
            map_figure(ratios, "Variance of the mean: before / after", "λ/D", "viridis"),
            HEADINGS,
            [outcome.table_row() for outcome in outcomes],
            [f"{x.label}: {warning}" for x in outcomes for warning in x.warnings],
        ),
        Section(
            "Mean image after subtraction",
            "What is left is any planet, and the error of the rebuilt halo.",
            map_figure(means, "Contrast", "λ/D", "RdBu_r", "signed"),
            remarks=remarks,
        ),
    ]
