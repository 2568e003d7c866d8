"""The reports of a run or a model, and of a user's own cube."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aosim.analysis.lifetime import LifetimeEstimate, median_as_text, series_plots
from aosim.report.budget_section import budget_sections
from aosim.report.detection_sections import detection_sections, half_sections
from aosim.report.page import Section, page
from aosim.report.ranking import ranking_sections
from aosim.results import labels, plots
from aosim.results.types import CaseResult, Result
from aosim.results.values import analysed_pixels
from aosim.results.warning_lists import notices
from aosim.scenario.cases import instrument_of
from aosim.scenario.writing import overview, to_toml
from aosim.support.figures import Curve, Map, Plot, map_figure, plot_figure

_LIFETIME_CAPTION = "The τ for which the variance of the mean over a long time t is σ² τ / t."


def _modal_plots(cases: Sequence[tuple[str, CaseResult]]) -> tuple[tuple[int, int], list[Plot]]:
    mode = plots.example_mode([case for _, case in cases])
    spectra = []
    cumulative = []
    for group, (label, case) in enumerate(cases):
        frequency = case.modal_frequency[1:]
        before, after = (
            1e18 * plots.mode_spectrum(case, psd, mode)[1:]
            for psd in (case.open_loop_psd, case.residual_psd)
        )
        spectra.append(Curve("open loop", frequency, before, -1, "dashed"))
        spectra.append(Curve(label, frequency, after, group))
        cumulative.append(Curve(label, frequency, np.cumsum(after) * frequency[0], group))
    return mode, [
        Plot("Frequency (Hz)", "Path PSD (nm² / Hz)", spectra),
        Plot("Frequency (Hz)", "Residual variance up to that frequency (nm²)", cumulative),
    ]


def _history_sections(cases: Sequence[tuple[str, CaseResult]]) -> list[Section]:
    curves = [
        Curve(label, case.history_time, case.history_contrast, group)
        for group, (label, case) in enumerate(cases)
        if case.history_time is not None and case.history_contrast is not None
    ]
    caption = (
        "The mean over the controlled region from the first frame on, as the controller learns."
    )
    plot = Plot("Time (s)", "Contrast", curves, log_x=False)
    return [Section("Contrast through time", caption, plot_figure([plot]))] if curves else []


def _run_sections(cases: Sequence[tuple[str, CaseResult]]) -> list[Section]:
    contrasts = [(label, case, case.contrast) for label, case in cases]
    lifetimes = [(label, case, 1e3 * case.lifetime) for label, case in cases]
    regions = [(label, case, analysed_pixels(case)) for label, case in cases]
    errors = np.concatenate([c.lifetime_error[r] / (c.lifetime[r] + 1e-30) for _, c, r in regions])
    lifetime_caption = _LIFETIME_CAPTION
    if errors.any():
        lifetime_caption += (
            f" One pixel's 1σ error is typically {np.median(errors):.0%}; longer runs and more "
            "realizations lower it."
        )
    profiles = plots.profile_plots([(*case, i, "solid") for i, case in enumerate(cases)])
    mode, modal_plots = _modal_plots(cases)
    return [
        *ranking_sections(cases),
        Section(
            "Contrast",
            "Mean intensity over the mean peak of the star without a coronagraph.",
            map_figure([plots.case_map(*item) for item in contrasts], "Contrast", "λ/D", "inferno"),
        ),
        Section(
            "Speckle lifetime",
            lifetime_caption,
            map_figure(
                [plots.case_map(*item) for item in lifetimes], "Lifetime (ms)", "λ/D", "viridis"
            ),
        ),
        Section(
            "Radial profiles",
            "Medians in rings one λ/D wide, with the sampling error shaded if there are few cases.",
            plot_figure(profiles),
        ),
        *budget_sections(cases),
        *detection_sections(cases),
        *half_sections(cases),
        *_history_sections(cases),
        Section(
            "How the speckles average",
            "Means over the controlled region. The dashed lines are σ² τ / t.",
            plot_figure(series_plots(regions, "contrast")),
        ),
        Section(
            f"Fourier mode {mode}",
            "The mode's optical path before the mirror, dashed, and after it.",
            plot_figure(modal_plots),
        ),
    ]


def run_report(result: Result) -> str:
    """The report of a simulation or a model."""
    scenario = result.scenario
    cases = list(zip(labels.case_labels(result), result.cases, strict=True))
    instrument = instrument_of(scenario)
    figures = overview(scenario)
    optics = labels.optics_terms(instrument) if result.method == "simulation" else []
    facts = [
        f"{scenario.telescope.diameter:.3g} m telescope",
        *optics,
        f"{figures['modes']} modes at {scenario.loop.rate:g} Hz",
        f"r₀ = {figures['r0_m']:.3g} m",
        f"wind {figures['mean_wind_m_s']:.3g} m/s",
        f"science at {1e9 * scenario.science.wavelength:g} nm",
        *labels.sky_terms(instrument),
    ]
    if result.method != "closed-form":
        facts.append(
            f"{scenario.realizations} × {scenario.duration - scenario.settle:g} s analysed"
        )
    note = "Contrast and lifetime are medians over the controlled region"
    note += (
        "." if result.method == "closed-form" else ", with their 1σ errors from the run's length."
    )
    if result.method != "simulation":
        facts.insert(0, f"{result.method} model")
        note += (
            " The model is linear in the phase and controls each Fourier mode alone. Its Strehl "
            "ratio is Maréchal's, for a mirror that fits those modes perfectly."
        )
    if any(not key.startswith(("controller.", "star.")) for key in result.cases[0].settings):
        note += " The line under the title describes the first case."
    if len(cases) > plots.MOST_CASES_DRAWN:
        note += f" The figures show the first {plots.MOST_CASES_DRAWN} cases."
    warnings = notices(result)
    return page(
        _run_sections(cases[: plots.MOST_CASES_DRAWN]),
        title=scenario.name,
        facts=facts,
        headings=labels.HEADINGS,
        rows=labels.table_rows(result, with_errors=True),
        note=note,
        warnings=[*(case.reason for case in result.failed_cases), *map(str, warnings)],
        repeated=[text for notice in warnings for text in notice.others],
        scenario=to_toml(scenario),
        speed=result.method == "simulation" and labels.speed(result),
    )


def measurement_report(estimate: LifetimeEstimate, facts: Mapping[str, Any]) -> str:
    """The report of a cube's analysis."""
    height, width = estimate.mean.shape
    source = facts["source"]
    dropped = facts["dropped_frames"]
    everywhere = np.isfinite(estimate.mean)
    extent = (-0.5, width - 0.5, -0.5, height - 0.5)
    mean = Map("", estimate.mean, extent, everywhere)
    lifetime = Map("", 1e3 * estimate.lifetime, extent, everywhere)
    spans_decades = bool(0 < 10 * np.nanmin(estimate.mean) < np.nanmax(estimate.mean))
    sections = [
        Section(
            "Lifetime",
            _LIFETIME_CAPTION,
            map_figure([lifetime], "Lifetime (ms)", "pixels", "viridis"),
        ),
        Section(
            "Mean image",
            "In the cube's own units.",
            map_figure([mean], "Mean", "pixels", "inferno", "log" if spans_decades else "linear"),
        ),
        Section(
            "How the pixels average",
            "Means over all pixels. The dashed line is σ² τ / t.",
            plot_figure(series_plots([("", estimate, everywhere)], "unit")),
        ),
    ]
    size = f"{facts['frames']} frames of {width} × {height} pixels"
    if dropped:
        size += f", and {dropped} dropped"
    about = [size, f"{facts['rate_hz']:g} Hz, from {facts['rate_source']}"]
    if estimate.noise_variance is not None:
        about.append("white noise removed")
    return page(
        sections,
        title=source,
        facts=about,
        headings=("File", "Lifetime (ms)"),
        rows=[(source, median_as_text(estimate))],
        note="The median over the pixels that vary, with its 1σ error if they vary independently.",
        warnings=estimate.warnings,
    )
