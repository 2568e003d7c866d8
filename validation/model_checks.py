"""Prints the tables of docs/validation.md that one run of `paper` does not give."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import aosim
from aosim.campaign.comparing import compare
from aosim.campaign.subtracting import subtract_folder
from aosim.cli.terminal import print_table
from aosim.optics.fourier import mode_table
from aosim.results import comparison_report, labels, subtraction


def other_systems() -> None:
    for path in sorted(Path(__file__).parent.glob("*.toml")):
        print(f"Simulation / model: {path.name}")
        rows = map(comparison_report.table_row, compare(aosim.simulate(aosim.load(path))))
        print_table(comparison_report.HEADINGS, rows, numeric=True)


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
        drawn, rows = aosim.predict(scenario, method="monte-carlo"), []
        for label, one, other in zip(
            labels.case_labels(drawn), drawn.cases, closed.cases, strict=True
        ):
            ratios = (getattr(one, x) / getattr(other, x) for x in ("contrast", "lifetime"))
            spreads = (np.nanpercentile(ratio, [50, 5, 95]) for ratio in ratios)
            texts = (f"{middle:.2f} ({low:.2f} to {high:.2f})" for middle, low, high in spreads)
            rows.append((label, *texts, f"{1e3 * one.median_lifetime:.1f}"))
        print(f"Recipe / closed form, {'with' if correlated else 'without'} spatial correlation")
        print_table((*comparison_report.HEADINGS, "Lifetime (ms)"), rows, numeric=True)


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


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(a few modes|linear in the phase|correlated alike)")
    other_systems()
    recipe()
    subtract()
