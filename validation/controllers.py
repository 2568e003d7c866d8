"""Checks the tables of docs/controllers.md: the controllers on the paper's system."""

import argparse
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import aosim
from aosim.cli.terminal import print_table
from aosim.results import labels
from aosim.scenario.cases import instrument_of
from validation import published

PAGE = "docs/controllers.md"
SECONDS = 8
SWEEP = {
    "controller.kind": ["predictor", "wiener"],
    "controller.objective": ["contrast", "exposure"],
}
TOLERANT = {"controller.speed_tolerance": 0.1, "controller.direction_tolerance": 15}


def times(case: aosim.CaseResult) -> np.ndarray:
    """The speckle-limited time to a detection, and that with photon noise, up to one factor."""
    speckles = case.median_contrast**2 * case.median_lifetime
    return speckles + np.array(
        [0, case.median_contrast / instrument_of(case.setup).star_peak(case.strehl)]
    )


def run(keys: dict[str, Any], seconds: float, out: Path | None = None) -> aosim.Result:
    """Every controller has the one sensor that the Wiener controller can use."""
    common = {"star.magnitude": 8, "sensor.spatial_filter": False, "settle": 0.5}
    return aosim.simulate(aosim.load("demo", common | {"duration": seconds + 0.5} | keys), out)


def _shown(name: str, case: aosim.CaseResult, baseline: aosim.CaseResult) -> np.ndarray:
    """Print a case, and return its gains without and with photon noise."""
    gains = times(baseline) / times(case)
    print(*labels.row_with_errors(name, case), gains.round(2), sep="  ", flush=True)
    return gains


def magnitudes() -> None:
    columns: dict[str, Any] = {}
    for is_real in True, False:
        keys = {"atmosphere.scintillation": is_real}
        result = run(keys | {"sweep": SWEEP | {"star.magnitude": [0, 5, 8]}}, SECONDS)
        named = zip(labels.case_labels(result), result.cases, strict=True)
        cases = sorted(named, key=lambda pair: pair[1].setup.star.magnitude)
        learning = keys | {"controller.kind": "adaptive", "settle": 3, "duration": SECONDS + 3}
        cases.append(("adaptive, mag 8", run(learning, SECONDS).cases[0]))
        print(f"{'With' if is_real else 'Without'} scintillation")
        gains = [_shown(*pair, cases[min(i // 3, 2) * 3][1]) for i, pair in enumerate(cases)]
        gains = np.delete(gains, [0, 3, 6], axis=0).T
        if is_real:
            every = [(x.median_contrast, 1e3 * x.median_lifetime, x.strehl) for _, x in cases]
            headings = *labels.HEADINGS[1:], "Gain", "With photons"
            columns = dict(zip(headings, (*np.transpose(every), *gains), strict=True))
            dark_side(cases[3][1], cases[4][1])
    published.hold(PAGE, "What they gain", columns | {"Without scintillation": gains[0]})


def dark_side(predictor: aosim.CaseResult, wiener: aosim.CaseResult) -> None:
    """The gains on each half at magnitude 5, over the predictor's on that half."""
    keys = {"atmosphere.scintillation": True, "star.magnitude": 5}
    (aimed,) = run(keys | {"controller": {"kind": "wiener", "dark_side": 90}}, SECONDS).cases
    above = instrument_of(aimed.setup).dark_hole() & (
        instrument_of(aimed.setup).science.separations()[:, None] > 0
    )

    def cost(case: aosim.CaseResult, half: np.ndarray) -> float:
        return float(np.median(case.contrast[half]) ** 2 * np.median(case.lifetime[half]))

    columns = {
        name: [cost(predictor, half) / cost(x, half) for x in (wiener, aimed)]
        for name, half in (("Above the star", above), ("Below it", above[::-1]))
    }
    print("The plain Wiener controller, and with a dark side:", columns, flush=True)
    published.hold(PAGE, "Darkening one half", columns)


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
        "Sensor gain 0.8": {"sensor.gain": 0.8},
        "Boiling in 30 ms": {"atmosphere.decorrelation_time": 0.03},
    }.items():
        chosen = {"controller.kind": None, "sweep.controller.file": files[1:]}
        cases = run(keys | chosen, seconds).cases
        mark = ""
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
