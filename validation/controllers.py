"""Checks the tables of docs/controllers.md: the Wiener controller on the paper's system."""

import argparse
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import aosim
from aosim.cli.terminal import print_table
from aosim.results import labels
from aosim.scenario import derived
from validation import published

PAGE = "docs/controllers.md"
SWEEP = {
    "controller.kind": ["predictor", "wiener"],
    "controller.objective": ["contrast", "exposure"],
}
TOLERANT = {"controller.speed_tolerance": 0.1, "controller.direction_tolerance": 15}


def times(case: aosim.CaseResult) -> np.ndarray:
    """The speckle-limited time to a detection, and that with photon noise, up to one factor."""
    speckles = case.median_contrast**2 * case.median_lifetime
    return speckles + np.array(
        [0, case.median_contrast / derived.star_peak(case.setup, case.strehl)]
    )


def run(keys: dict[str, Any], seconds: float, out: Path | None = None) -> aosim.Result:
    """Every controller has the one sensor that the Wiener controller can use."""
    common = {"star.magnitude": 8, "sensor.spatial_filter": False, "settle": 0.5}
    return aosim.simulate(aosim.load("demo", common | {"duration": seconds + 0.5} | keys), out)


def magnitudes() -> None:
    every, gains = [], []
    for magnitude, seconds in (0, 6), (5, 6), (8, 64.5), (10, 6):
        result = run({"sweep": SWEEP, "star.magnitude": magnitude}, seconds)
        cases, names = list(result.cases), labels.case_labels(result)
        if magnitude == 10:
            keys = {"kind": "wiener", "objective": "exposure", "photon_noise": True}
            cases += run({"controller": keys, "star.magnitude": magnitude}, seconds).cases
            names.append("wiener, for exposure with photons")
        rows = [
            (*labels.table_row(name, case), *(f"{x:.1f}" for x in times(cases[0]) / times(case)))
            for name, case in zip(names, cases, strict=True)
        ]
        print(f"Magnitude {magnitude}, {seconds:g} s")
        print_table((*labels.HEADINGS, "Gain", "With photons"), rows, numeric=True)
        every += [(x.median_contrast, 1e3 * x.median_lifetime, x.strehl) for x in cases]
        gains += [times(cases[0]) / times(case) for case in cases[1:]]
    columns = *np.transpose(every), *np.transpose(gains)
    headings = *labels.HEADINGS[1:], "Gain", "With photons"
    published.hold(PAGE, "What it gains", dict(zip(headings, columns, strict=True)))


def robustness(folder: Path, seconds: float = 3) -> None:
    """Controllers designed for the nominal sky meet others, and so does the predictor."""
    designs = [
        *run({"sweep": SWEEP}, 0.1, folder / "exact").cases,
        *run(
            {"sweep": SWEEP | {"controller.kind": ["wiener"]}} | TOLERANT, 0.1, folder / "tolerant"
        ).cases,
    ]
    files = [
        folder / ("exact" if i < 3 else "tolerant") / x.name / "controller.fits"
        for i, x in enumerate(designs)
    ]
    layers = designs[0].setup.atmosphere.layers

    def wind(factor: float, turn: float) -> dict[str, Any]:
        return {
            "atmosphere.layers": [
                dict(x) | {"speed": x.speed * factor, "direction": x.direction + turn}
                for x in layers
            ]
        }

    rows = []
    for name, keys in {
        "As designed": {},
        "Wind 10 % faster": wind(1.1, 0),
        "Wind turned by 20°": wind(1, 20),
        "Both": wind(1.1, 20),
        "Sensor gain 0.8": {"sensor.gain": 0.8},
        "Sensor gain 1.2": {"sensor.gain": 1.2},
        "Boiling in 300 ms": {"atmosphere.decorrelation_time": 0.3},
        "Boiling in 30 ms": {"atmosphere.decorrelation_time": 0.03},
    }.items():
        chosen = {"controller.kind": None, "sweep.controller.file": files[1:]}
        cases, mark = run(keys | chosen, seconds).cases, ""
        try:
            (predictor,) = run(
                keys | {"controller.kind": None, "controller.file": files[0]}, seconds
            ).cases
        except aosim.InputError:  # it is unstable, so hold them against its nominal self
            mark = " *"
        if not rows:
            nominal = predictor
        baseline = times(nominal if mark else predictor)[0]
        rows.append((name + mark, *(f"{baseline / times(case)[0]:.1f}" for case in cases)))
        print(*rows[-1], sep="  ", flush=True)
    headings = (
        "Gain over the predictor",
        "Contrast",
        "Exposure",
        "Tolerant, contrast",
        "Tolerant, exposure",
    )
    print_table(headings, rows, numeric=True)
    columns = {heading: [float(row[i]) for row in rows] for i, heading in enumerate(headings) if i}
    published.hold(PAGE, "When the sky is not as designed", columns)
    if any(row[0].endswith("*") for row in rows):
        print("* The predictor is unstable, so this is against its figure as designed.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["magnitudes", "robustness"])
    tables = parser.parse_args().tables
    warnings.simplefilter("ignore", aosim.AosimWarning)
    if "magnitudes" in tables:
        magnitudes()
    if "robustness" in tables:
        with tempfile.TemporaryDirectory() as folder:
            robustness(Path(folder))
    published.conclude()


if __name__ == "__main__":
    main()
