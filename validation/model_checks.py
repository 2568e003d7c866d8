"""Checks the tables of docs/validation.md, given the run of `paper` in runs/paper."""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import aosim
from aosim.campaign.subtracting import subtract_folder
from aosim.cli.terminal import print_table
from aosim.model.comparing import compare
from aosim.optics.fourier import mode_table
from aosim.report import comparison_sections as comparison_report
from aosim.results import labels, subtraction
from aosim.scenario.cases import instrument_of
from aosim.scenario.writing import overview
from aosim.sensitivity import Halo
from validation import published

PAGE = "docs/validation.md"


def against_the_model() -> None:
    comparisons = compare(aosim.open_result("runs/paper"))
    runs, models = zip(*((x.simulated, x.model) for x in comparisons), strict=True)
    headline = {
        "Contrast": [x.median_contrast for x in runs],
        "Lifetime (ms)": [1e3 * x.median_lifetime for x in runs],
    }
    published.hold("README.md", "Results", headline)
    beside = {
        "Strehl": [x.strehl for x in runs],
        "Model's contrast": [x.median_contrast for x in models],
        "Model's lifetime (ms)": [1e3 * x.median_lifetime for x in models],
    }
    published.hold(PAGE, "The paper's four cases", headline | beside)
    papers_numbers(runs, models)
    for name in "slow_loop", "fast_loop":
        comparisons += compare(aosim.simulate(aosim.load(Path(__file__).with_name(f"{name}.toml"))))
    rows = map(comparison_report.table_row, comparisons)
    print_table(comparison_report.HEADINGS, rows, numeric=True)
    ratios = {
        "Contrast": [x.contrast.median for x in comparisons],
        "Lifetime": [x.lifetime.median for x in comparisons],
    }
    published.hold(PAGE, "Simulation over model", ratios)


def papers_numbers(runs: Sequence[aosim.CaseResult], models: Sequence[aosim.CaseResult]) -> None:
    def over_photons(case: aosim.CaseResult) -> float:
        pixel = instrument_of(case.setup).science.pixel(10, 14)
        peak = instrument_of(case.setup).photon_rate()
        return float(Halo(peak, case.contrast[pixel], case.lifetime[pixel]).exposure_time_ratio())

    figures = [
        1e3 * 0.3 * 6.5 / overview(runs[0].setup)["mean_wind_m_s"],
        (over_photons(models[1]), over_photons(models[3])),
        *[None] * 2,  # these are read off the figures of make paper
    ]
    published.hold(PAGE, "The paper's other numbers", {"aosim": figures})


def recipe() -> None:
    """On every twelfth spatial frequency."""
    keys = {
        "model.modes": mode_table(24)[::24, :2].tolist(),
        "realizations": 3,
        "sweep.controller.kind": ["open", "integrator", "predictor"],
    }
    closed = aosim.predict(aosim.load("paper", keys))
    for correlated in False, True:
        scenario = aosim.load("paper", keys | {"model.spatial_correlation": correlated})
        drawn = aosim.predict(scenario, method="monte-carlo")
        rows = []
        medians = []
        for label, one, other in zip(
            labels.case_labels(drawn), drawn.cases, closed.cases, strict=True
        ):
            ratios = (getattr(one, x) / getattr(other, x) for x in ("contrast", "lifetime"))
            spreads = [np.nanpercentile(ratio, [50, 5, 95]) for ratio in ratios]
            medians.append(tuple(spreads[1]))
            texts = (f"{middle:.2f} ({low:.2f} to {high:.2f})" for middle, low, high in spreads)
            rows.append((label, *texts, f"{1e3 * one.median_lifetime:.1f}"))
        print(f"Recipe / closed form, {'with' if correlated else 'without'} spatial correlation")
        print_table((*comparison_report.HEADINGS, "Lifetime (ms)"), rows, numeric=True)
        del medians[1]  # the open loop is the same at any magnitude
        column = {"With spatial correlation": [x[0] for x in medians]}
        published.hold(PAGE, "The paper's recipe", column if correlated else {"Lifetime": medians})


def subtract() -> None:
    keys = {
        "duration": 11,
        "controller.kind": "integrator",
        "sweep.star.magnitude": [-np.inf, 5, 8],
        "science.planets": [{"x": 10, "y": 14, "contrast": 1e-5}],
        "record": {"measurement": 1, "intensity": 1},
    }
    with tempfile.TemporaryDirectory() as folder:
        aosim.simulate(aosim.load("demo", keys), folder)
        outcomes = subtract_folder(Path(folder), 5, 1, "auto", None)
    print("Subtracting 5 modes from each second, with a planet of 1e-5")
    print_table(subtraction.HEADINGS, [outcome.table_row() for outcome in outcomes], numeric=True)
    for outcome in outcomes:
        (planet,) = outcome.planets()
        print(f"{outcome.label}: {planet['recovered_contrast']:.4g} ± {planet['error']:.1g}")
    medians = [outcome.medians() for outcome in outcomes]
    figures = {
        "Variance of the mean falls by": [x["variance_ratio"] for x in medians],
        "Lifetime (ms)": [(1e3 * x["lifetime_before"], 1e3 * x["lifetime_after"]) for x in medians],
        "γ": [100 * x["gamma"] for x in medians],
        "Planet over its true contrast": [
            x.planets()[0]["recovered_contrast"] / 1e-5 for x in outcomes
        ],
    }
    published.hold(PAGE, "Subtracting from telemetry", figures)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(a few modes|linear in the phase|correlated alike)")
    against_the_model()
    recipe()
    subtract()
    published.conclude()
