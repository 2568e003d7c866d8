"""Self-contained HTML reports."""

import base64
from collections.abc import Sequence
from importlib import metadata
from typing import Any, NamedTuple

import jinja2
import numpy as np

from aosim.analysis.lifetime import LifetimeEstimate
from aosim.arrays import Array
from aosim.results import labels
from aosim.results.figures import Curve, Map, Plot, map_figure, plot_figure
from aosim.results.types import CaseResult, Result, dark_hole, separations
from aosim.scenario import derived
from aosim.scenario.writing import to_toml

_MOST_CASES_DRAWN = 48


class _Section(NamedTuple):
    title: str
    caption: str
    png: bytes


def _page(sections: Sequence[_Section], **content: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("aosim.results", "."), autoescape=True
    )
    figures = [(s.title, s.caption, base64.b64encode(s.png).decode()) for s in sections]
    template = environment.get_template("report.html.jinja")
    return template.render(figures=figures, version=metadata.version("aosim"), **content)


def _series_plots(
    sources: Sequence[tuple[str, CaseResult | LifetimeEstimate, Array]], unit: str
) -> list[Plot]:
    """The PSD and the variance of the mean, each as the mean over a region of pixels."""
    spectra, averaging = [], []
    for group, (label, source, region) in enumerate(sources):
        weights = region.ravel() / max(1, region.sum())
        psd = source.psd.reshape(len(source.psd), -1) @ weights
        spectra.append(Curve(label, source.frequency[1:], psd[1:], group))
        measured = source.variance_of_mean.reshape(len(source.exposure), -1) @ weights
        law = (source.variance * source.lifetime).ravel() @ weights / source.exposure
        averaging.append(Curve(label, source.exposure, measured, group))
        shown = law <= 1.5 * measured[0]
        averaging.append(Curve("", source.exposure[shown], law[shown], group, reference=True))
    return [
        Plot("Frequency (Hz)", f"Intensity PSD ({unit}² / Hz)", spectra),
        Plot("Exposure time (s)", f"Variance of the mean ({unit}²)", averaging),
    ]


def _case_map(label: str, case: CaseResult, values: Array) -> Map:
    edge = (derived.reach(case.setup) + 0.5) / case.setup.science.sampling
    return Map(label, values, (-edge, edge, -edge, edge), dark_hole(case.setup))


def _profile(label: str, group: int, case: CaseResult, values: Array) -> Curve:
    axis = separations(case.setup)
    rings = np.hypot(axis[:, None], axis).round()
    radii = np.unique(rings[(rings > 0) & (rings <= axis[-1])])
    return Curve(label, radii, np.array([np.median(values[rings == r]) for r in radii]), group)


def _modal_plots(cases: Sequence[tuple[str, CaseResult]]) -> tuple[tuple[int, int], list[Plot]]:
    """The paper's mode (10, 14), or the one at the same place in a smaller controlled region."""
    order = min(24, *(derived.order(case.setup) for _, case in cases))
    mode = round(10 * order / 24), round(14 * order / 24)
    spectra, cumulative = [], []
    for group, (label, case) in enumerate(cases):
        pair, frequency = (case.modes[:, :2] == mode).all(axis=1), case.modal_frequency[1:]
        before, after = (
            1e18 * p[1:, pair].mean(1) for p in (case.open_loop_psd, case.residual_psd)
        )
        spectra.append(Curve("open loop", frequency, before, -1, reference=True))
        spectra.append(Curve(label, frequency, after, group))
        cumulative.append(Curve(label, frequency, np.cumsum(after) * frequency[0], group))
    return mode, [
        Plot("Frequency (Hz)", "Path PSD (nm² / Hz)", spectra),
        Plot("Frequency (Hz)", "Residual variance up to that frequency (nm²)", cumulative),
    ]


def _run_sections(cases: Sequence[tuple[str, CaseResult]]) -> list[_Section]:
    contrasts = [(label, case, case.contrast) for label, case in cases]
    lifetimes = [(label, case, 1e3 * case.lifetime) for label, case in cases]
    regions = [(label, case, dark_hole(case.setup)) for label, case in cases]
    errors = np.concatenate([c.lifetime_error[r] / (c.lifetime[r] + 1e-30) for _, c, r in regions])
    profiles = [
        Plot(
            "Separation (λ/D)", name, [_profile(m[0], i, *m[1:]) for i, m in enumerate(maps)], False
        )
        for name, maps in (("Contrast", contrasts), ("Lifetime (ms)", lifetimes))
    ]
    mode, modal_plots = _modal_plots(cases)
    return [
        _Section(
            "Contrast",
            "Mean intensity over the mean peak of the star without a coronagraph.",
            map_figure([_case_map(*item) for item in contrasts], "Contrast", "λ/D", "inferno"),
        ),
        _Section(
            "Speckle lifetime",
            "The τ for which the variance of the mean over a long time t is σ² τ / t. One pixel's "
            f"1σ error is typically {np.median(errors):.0%}; longer runs and more realizations "
            "lower it.",
            map_figure([_case_map(*item) for item in lifetimes], "Lifetime (ms)", "λ/D", "viridis"),
        ),
        _Section("Radial profiles", "Medians in rings one λ/D wide.", plot_figure(profiles)),
        _Section(
            "How the speckles average",
            "Means over the controlled region. The dashed lines are σ² τ / t.",
            plot_figure(_series_plots(regions, "contrast")),
        ),
        _Section(
            f"Fourier mode {mode}",
            "The mode's optical path before the mirror, dashed, and after it.",
            plot_figure(modal_plots),
        ),
    ]


def run_report(result: Result) -> str:
    """The report of a simulation."""
    scenario = result.scenario
    cases = list(zip(labels.case_labels(result), result.cases, strict=True))
    overview, count = derived.overview(scenario), scenario.realizations
    facts = [
        f"{scenario.telescope.diameter:g} m telescope",
        f"{overview['modes']} modes at {scenario.loop.rate:g} Hz",
        f"r₀ = {overview['r0_m']:.3g} m",
        f"wind {overview['mean_wind_m_s']:.3g} m/s",
        f"science at {1e9 * scenario.science.wavelength:g} nm",
        f"{count} × {scenario.duration - scenario.settle:g} s analysed",
    ]
    note = "Contrast and lifetime are medians over the controlled region."
    if any(not key.startswith(("controller.", "star.")) for key in result.cases[0].settings):
        note += " The line under the title describes the first case."
    if len(cases) > _MOST_CASES_DRAWN:
        note += f" The figures show the first {_MOST_CASES_DRAWN} cases."
    return _page(
        _run_sections(cases[:_MOST_CASES_DRAWN]),
        title=scenario.name,
        facts=facts,
        headings=labels.HEADINGS,
        rows=[labels.table_row(*case) for case in cases],
        note=note,
        warnings=[f"{label}: {doubt}" for label, case in cases for doubt in case.warnings],
        scenario=to_toml(scenario),
        speed=labels.speed(result),
    )


def measurement_report(estimate: LifetimeEstimate, source: str, frames: int, rate: float) -> str:
    """The report of a cube's analysis."""
    height, width = estimate.mean.shape
    everywhere, extent = np.ones((height, width), bool), (-0.5, width - 0.5, -0.5, height - 0.5)
    mean = Map("", estimate.mean, extent, everywhere)
    lifetime = Map("", 1e3 * estimate.lifetime, extent, everywhere)
    spans_decades = bool(0 < 10 * estimate.mean.min() < estimate.mean.max())
    sections = [
        _Section(
            "Lifetime",
            "The τ for which the variance of the mean over a long time t is σ² τ / t.",
            map_figure([lifetime], "Lifetime (ms)", "pixels", "viridis"),
        ),
        _Section(
            "Mean image",
            "In the cube's own units.",
            map_figure([mean], "Mean", "pixels", "inferno", spans_decades),
        ),
        _Section(
            "How the pixels average",
            "Means over all pixels. The dashed line is σ² τ / t.",
            plot_figure(_series_plots([("", estimate, everywhere)], "unit")),
        ),
    ]
    return _page(
        sections,
        title=source,
        facts=[f"{frames} frames of {width} × {height} pixels", f"{rate:g} Hz"],
        headings=("File", "Lifetime (ms)"),
        rows=[(source, f"{1e3 * estimate.median_lifetime:.4g}")],
        note="The median over the pixels that vary.",
        warnings=estimate.warnings,
    )
