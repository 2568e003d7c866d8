"""The part of a report that sets the model beside the simulation."""

from collections.abc import Sequence

import numpy as np

from aosim.analysis.legendre import variance_of_mean
from aosim.report.page import Section
from aosim.results import plots
from aosim.results.comparison import Comparison
from aosim.results.labels import with_error
from aosim.scenario.cases import instrument_of
from aosim.support.figures import Curve, Plot, map_figure, plot_figure

HEADINGS = "Case", "Contrast ratio", "Lifetime ratio"

_MOST_CASES = 16  # each is drawn several times


def table_row(comparison: Comparison) -> tuple[str, ...]:
    """A comparison's cells under `HEADINGS`."""
    found = comparison.contrast, comparison.lifetime
    return comparison.label, *(with_error(x.median, x.median_error) for x in found)


def paired_maps(comparisons: Sequence[Comparison], quantity: str) -> bytes:
    """The maps of "contrast" or "lifetime", with each row of simulations above its models."""
    label, scale, colours = {
        "contrast": ("Contrast", 1, "inferno"),
        "lifetime": ("Lifetime (ms)", 1e3, "viridis"),
    }[quantity]
    across = next(count for count in (4, 3, 2, 1) if len(comparisons) % count == 0)
    if across == 1:  # then each pair goes side by side
        order = [(each, side) for each in comparisons for side in ("simulated", "model")]
    else:
        rows = [comparisons[i : i + across] for i in range(0, len(comparisons), across)]
        order = [(each, side) for row in rows for side in ("simulated", "model") for each in row]
    maps = []
    for each, side in order:
        case = getattr(each, side)
        title = each.label if side == "simulated" else "its model"
        maps.append(plots.case_map(title, case, scale * getattr(case, quantity)))
    return map_figure(maps, label, "λ/D", colours, across=across if across > 1 else 4)


def ratio_maps(comparisons: Sequence[Comparison], quantity: str) -> bytes:
    """The maps of simulation / model, for "contrast" or "lifetime"."""
    maps = [plots.case_map(x.label, x.model, getattr(x, quantity).ratio) for x in comparisons]
    return map_figure(
        maps, f"{quantity.capitalize()}: simulation / model", "λ/D", "RdBu_r", "ratio"
    )


def profile_plots(comparisons: Sequence[Comparison]) -> list[Plot]:
    """Contrast and lifetime against separation, with the model dashed."""
    curves = []
    for group, each in enumerate(comparisons):
        curves += [(each.label, each.simulated, group, "solid"), ("", each.model, group, "dashed")]
    return plots.profile_plots(curves)


def phase_plots(comparisons: Sequence[Comparison], mode: tuple[int, int]) -> list[Plot]:
    """A named mode's PSD, the share of it that is left, and the model's transfer function."""
    spectra = []
    ratios = []
    rejections = []
    for group, each in enumerate(comparisons):
        for label, case, style in (each.label, each.simulated, "solid"), ("", each.model, "dashed"):
            frequency = case.modal_frequency[1:]
            before, after = (
                1e18 * plots.mode_spectrum(case, psd, mode)[1:]
                for psd in (case.open_loop_psd, case.residual_psd)
            )
            spectra.append(Curve(label and "open loop", frequency, before, -1, style))
            spectra.append(Curve(label, frequency, after, group, style))
            ratio = after / np.where(before > 0, before, np.nan)
            ratios.append(
                Curve(label, frequency, np.where(ratio < 1e4, ratio, np.nan), group, style)
            )
        rejection = np.abs(each.model.transfer_functions()[0][1:]) ** 2
        rejection = plots.mode_spectrum(each.model, rejection, mode)
        rejections.append(Curve("", frequency, rejection, group, "dashed"))
    return [
        Plot("Frequency (Hz)", "Path PSD (nm² / Hz)", spectra),
        Plot("Frequency (Hz)", "Residual PSD / open-loop PSD", ratios),
        Plot("Frequency (Hz)", "The model's |error transfer function|²", rejections),
    ]


def intensity_plots(comparisons: Sequence[Comparison], mode: tuple[int, int]) -> list[Plot]:
    """A speckle's PSD, and the variance of its mean: measured, from that PSD, and predicted."""
    spectra = []
    averaging = []
    for group, each in enumerate(comparisons):
        run = each.simulated
        model = each.model
        instrument = instrument_of(run.setup)
        row, column = instrument.science.pixel(*mode)
        for label, case, style in (each.label, run, "solid"), ("", model, "dashed"):
            spectra.append(
                Curve(label, case.frequency[1:], case.psd[1:, row, column], group, style)
            )
        rate = instrument.stage.rate
        integral = variance_of_mean(run.frequency, run.psd[:, row, column], run.exposure, rate)
        averaging += [
            Curve(each.label, run.exposure, integral, group),
            Curve("", run.exposure, run.variance_of_mean[:, row, column], group, "dots"),
            Curve("", model.exposure, model.variance_of_mean[:, row, column], group, "dashed"),
        ]
    return [
        Plot("Frequency (Hz)", "Intensity PSD (contrast² / Hz)", spectra),
        Plot("Exposure time (s)", "Variance of the mean (contrast²)", averaging),
    ]


def figure_sections(comparisons: Sequence[Comparison], mode: tuple[int, int]) -> list[Section]:
    """The report's figures of a comparison, with the spectra of one `mode`."""
    sections = []
    for quantity in "contrast", "lifetime":
        pairs = paired_maps(comparisons, quantity)
        ratios = ratio_maps(comparisons, quantity)
        sections += [
            Section(f"Simulated and modelled {quantity}", "All on one scale.", pairs),
            Section(f"Ratio of {quantity}s", "Red is where the simulation is higher.", ratios),
        ]
    return [
        *sections,
        Section(
            "Profiles beside the model",
            "Medians in rings. The model is dashed.",
            plot_figure(profile_plots(comparisons)),
        ),
        Section(
            f"Fourier mode {mode} beside the model",
            "The named mode, not the orthonormalised one. The model is dashed. The ratio in the "
            "middle is the squared error transfer function, plus the share of any noise.",
            plot_figure(phase_plots(comparisons, mode)),
        ),
        Section(
            f"Speckle {mode} beside the model",
            "The model is dashed. On the right, dots are measured directly, and solid lines are "
            "the Bessel integral of the simulation's PSD.",
            plot_figure(intensity_plots(comparisons, mode)),
        ),
    ]


def comparison_sections(comparisons: Sequence[Comparison], mode: tuple[int, int]) -> list[Section]:
    """All that a comparison adds to a report."""
    caption = (
        "Medians of simulation / model over the controlled region, with their sampling errors. "
        "Angles run from +x towards +y. Without scintillation, a zone takes in its twin across "
        "the star."
    )
    if len(comparisons) > _MOST_CASES:
        caption += f" The figures show the first {_MOST_CASES} cases."
    remarks = [f"{x.label}: {' '.join([*x.findings(), *x.model.warnings])}" for x in comparisons]
    rows = [table_row(comparison) for comparison in comparisons]
    summary = Section("Against the model", caption, b"", HEADINGS, rows, remarks)
    return [summary, *figure_sections(comparisons[:_MOST_CASES], mode)]
