"""Draws every figure of Males et al. (2021) from a run of its four cases and from the model."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import aosim
from aosim import sensitivity
from aosim.analysis.legendre import legendre_basis
from aosim.model.comparing import compare
from aosim.report import comparison_sections as drawing
from aosim.report.page import Section, page
from aosim.results.comparison import Comparison
from aosim.results.values import analysed_pixels
from aosim.scenario.cases import instrument_of
from aosim.support.arrays import Array
from aosim.support.figures import Curve, Plot, plot_figure
from validation import trends

MODE = 10, 14
WINDOW = 1.0  # s; the paper does not state its own
ERRORS = 0.1, 0.03, 0.01, 0.003, 0.0


def legendre_section() -> Section:
    time = np.linspace(-1, 1, 2001)
    modes = legendre_basis(len(time), 6) * np.sqrt(len(time) / 2)
    curves = [Curve(f"order {order}", time, mode, order) for order, mode in enumerate(modes.T)]
    plot = Plot("Time, in half windows", "Value", curves, log_x=False, log_y=False)
    return Section("Legendre modes", "Orthonormal on −1 to 1.", plot_figure([plot]))


def histogram_section(cases: dict[str, aosim.CaseResult]) -> Section:
    edges = np.geomspace(2, 600, 61)
    curves = []
    rows = []
    for group, (label, case) in enumerate(cases.items()):
        counts, _ = np.histogram(1e3 * case.lifetime[analysed_pixels(case)], edges)
        curves.append(Curve(label, np.repeat(edges, 2)[1:-1], np.repeat(counts, 2), 2 * group))
        rows.append((label, f"{1e3 * case.median_lifetime:.1f}"))
    return Section(
        "Distribution of lifetimes",
        "The model, without noise, over the dark hole. In open loop it describes the phase, which "
        "is too large for the image to follow.",
        plot_figure([Plot("Lifetime (ms)", "Pixels", curves, log_y=False)]),
        ("Controller", "Median (ms)"),
        rows,
    )


def trend_sections(by_wind: Array, by_r0: Array) -> list[Section]:
    diameters = np.array(trends.DIAMETERS)
    winds = np.array(trends.WINDS)
    sections = []
    for index, magnitude in enumerate(trends.MAGNITUDES):
        panels: list[list[Curve]] = [[], [], [], []]
        for kind, style in enumerate(("solid", "dashed")):
            for row, diameter in enumerate(diameters):
                label = f"D = {diameter:g} m" * (kind == 0)
                lifetimes = 1e3 * by_wind[row, :, kind, index]
                panels[0].append(Curve(label, winds, lifetimes, row, style))
                panels[2].append(Curve(label, diameter / winds, lifetimes, row, style))
                r0 = np.array(trends.FRIED_PARAMETERS)
                panels[3].append(Curve(label, r0, 1e3 * by_r0[row, :, kind, index], row, style))
            median_sky = by_r0[:, trends.FRIED_PARAMETERS.index(0.16), kind, index]
            panels[1].append(Curve("", diameters, 1e3 * median_sky, -1, style))
        axes = "Mean wind (m/s)", "Diameter (m), in the paper's sky", "D / wind (s)", "r₀ (m)"
        plots = [
            Plot(x, "Lifetime (ms)", c, log_x=False) for x, c in zip(axes, panels, strict=True)
        ]
        caption = (
            f"The model, for speckle {MODE}. The integrator is solid, and the predictor dashed."
        )
        sections.append(Section(f"Trends at magnitude {magnitude}", caption, plot_figure(plots, 2)))
    return sections


def high_pass_section() -> Section:
    frequency = np.geomspace(0.02, 1000, 3000)
    curves = [
        Curve(f"N = {count}", frequency, share * (share > 1e-4), 2 * group)
        for group, count in enumerate((1, 10, 100))
        for share in [sensitivity.legendre_high_pass(frequency, WINDOW, count)]
    ]
    figure = plot_figure([Plot("Frequency (Hz)", "Share of the power left", curves)])
    return Section("The Legendre high-pass filter", f"For a window of {WINDOW:g} s.", figure)


def relative_exposure(case: aosim.CaseResult, modes: int, error: float, form: str) -> float:
    """The speckle-limited time over the photon-limited one after the filter, with I* = F."""
    row, column = instrument_of(case.setup).science.pixel(*MODE)
    frequency = np.linspace(0, 200, 8001)  # fine enough for the filter's ripples
    psd = np.interp(frequency, case.frequency, case.psd[:, row, column])
    left = sensitivity.legendre_high_pass(frequency, WINDOW, modes, error, form)
    before, after = (sensitivity.variance_of_mean(frequency, x, WINDOW) for x in (psd, left * psd))
    peak = instrument_of(case.setup).photon_rate()
    halo = sensitivity.Halo(peak, case.contrast[row, column], case.lifetime[row, column])
    return float(halo.exposure_time_ratio() * after / before)


def post_processing_section(case: aosim.CaseResult) -> Section:
    counts = np.array([0, 1, 2, 3, 4, 5, 7, 10, 15, 20, 30])
    plots = []
    for form, title in (
        ("paper", "As printed: 2γ − γ² is left"),
        ("amplitude", "Off by γ: γ² is left"),
    ):
        curves = [Curve("photon limit", counts, np.ones(len(counts)), -1, "dashed")]
        for group, error in enumerate(ERRORS):
            times = np.array([relative_exposure(case, count, error, form) for count in counts])
            curves.append(Curve(f"γ = {error:g}", counts, times, group))
        plots.append(Plot("Modes subtracted", "Relative exposure time", curves, False, title=title))
    return Section(
        "Exposure time after post-processing",
        f"The model's integrator at magnitude 8, for speckle {MODE}, with the star's peak set to "
        f"the sensor's flux. It starts at {relative_exposure(case, 0, 0, 'paper'):.0f}. As in the "
        f"paper, the subtraction is treated as a stationary filter, here over {WINDOW:g} s. A real "
        "subtraction changes the long-exposure mean through its first mode alone, so the gain of "
        "aosim subtract does not grow with the number of modes.",
        plot_figure(plots),
    )


def _find(comparisons: Sequence[Comparison], kind: str, magnitude: float) -> aosim.CaseResult:
    for each in comparisons:
        setup = each.model.setup
        if (setup.controller.kind, setup.star.magnitude) == (kind, magnitude):
            return each.model
    raise aosim.InputError("The run lacks one of the paper's cases. Give a run of paper or demo.")


def paper_page(run: aosim.Result) -> str:
    comparisons = compare(run)
    noisy = _find(comparisons, "integrator", 8)
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        open_loop = aosim.load("paper", {"controller.kind": "open", "star.magnitude": -np.inf})
        cases = {"open loop": aosim.predict(open_loop).cases[0]}
    cases |= {kind: _find(comparisons, kind, -np.inf) for kind in trends.CONTROLLERS}
    scenario = run.scenario
    return page(
        [
            legendre_section(),
            *drawing.figure_sections(comparisons, MODE),
            histogram_section(cases),
            *trend_sections(*trends.trends()),
            high_pass_section(),
            post_processing_section(noisy),
        ],
        title="The figures of Males et al. (2021), from aosim",
        facts=[
            f"{scenario.realizations} × {scenario.duration - scenario.settle:g} s simulated",
            "closed-form model",
        ],
        headings=drawing.HEADINGS,
        rows=[drawing.table_row(comparison) for comparison in comparisons],
        note="Medians of simulation / model. The paper ran 10 × 60 s, as make validate does.",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="the folder of a run of `paper` or `demo`")
    parser.add_argument("page", type=Path, help="the HTML file to write")
    options = parser.parse_args()
    try:
        options.page.write_text(paper_page(aosim.open_result(options.run)), encoding="utf-8")
    except aosim.InputError as error:
        sys.exit(f"Error: {error}")
    print(f"Figures: {options.page}")


if __name__ == "__main__":
    main()
