"""Checks the tables of the adaptive controller with a pyramid, and the scores of `challenge`."""

import sys
import time
import warnings

import numpy as np

import aosim
from aosim.cli.terminal import print_table
from aosim.results.evaluation import HEADINGS
from aosim.scenario.cases import instrument_of
from validation import published

SYSTEM = {
    "seed": 4,
    "duration": 12,
    "settle": 4.5,
    "telescope": {"diameter": 4, "pixels": 72},
    "sensor.kind": "pyramid",
    "mirror": {"actuators": 25, "modes": 400},
    "science.radius": 12,
    "sweep.controller.kind": ["predictor", "adaptive"],
}
_BOILING = (0.2, 12, 60, "inf"), (0.13, 28, 110, "inf"), (0.45, 10, 60, 0.03), (0.22, 22, 90, 0.03)
_LAYER = "weight", "speed", "direction", "decorrelation_time"
_TURN = [{"time": 0.5}, {"time": 1, "speed_factor": 1.2, "turn": 60}, {"time": 12, "turn": 80}]
#: The keys of each sky, and the least gain that it must show.
SKIES = [
    ({"star.magnitude": 4}, 4.5),
    ({"star.magnitude": 7}, 4.5),
    ({"star.magnitude": 6, "atmosphere.changes": _TURN}, 8),
    (
        {
            "star.magnitude": 6,
            "atmosphere.layers": [dict(zip(_LAYER, x, strict=True)) for x in _BOILING],
        },
        3.3,
    ),
]
EPISODES = 4


def cost(case: aosim.CaseResult) -> float:
    axis = instrument_of(case.setup).science.separations()
    radius = np.hypot(axis[:, None], axis)
    return float(np.median((case.variance * case.lifetime)[(radius >= 1.5) & (radius <= 10)]))


def skies() -> None:
    rows = []
    for keys, least in SKIES:
        predictor, adaptive = aosim.simulate(aosim.load("small", SYSTEM | keys)).cases
        rows.append((cost(predictor) / cost(adaptive), predictor.strehl, adaptive.strehl))
        print(np.round(rows[-1], 3), f"{cost(predictor):.3g} {cost(adaptive):.3g}", flush=True)
        if rows[-1][0] < least or adaptive.strehl < predictor.strehl:
            published.failures.append(f"The gain is under {least}, or Strehl is lost, with {keys}")
    headings = "Gain", "Predictor's Strehl", "Adaptive Strehl"
    columns = dict(zip(headings, np.transpose(rows), strict=True))
    published.hold("docs/controllers.md", "With a pyramid", columns)


def challenge() -> None:
    every = {x: x for x in ("predictor", "integrator", "wiener", "adaptive")}
    start = time.time()
    found = aosim.evaluate(aosim.load("challenge"), every, EPISODES, "runs/challenge", force=True)
    print_table(HEADINGS, found.table_rows(), numeric=True)
    print(f"That took {(time.time() - start) / 60:.1f} minutes", *found.warnings, sep="\n")
    medians = np.array([np.median([x[1:4] for x in own], axis=0) for own in found.scores.values()])
    gains = [None, *((found.gains[x], found.gain_errors[x]) for x in list(every)[1:])]
    columns = dict(zip(HEADINGS[3:], (medians * [1, 1e3, 1]).T, strict=True))
    published.hold("docs/training.md", "The challenge", columns | {"Gain": gains})


def main() -> None:
    warnings.simplefilter("ignore", aosim.AosimWarning)
    checks = {"skies": skies, "challenge": challenge}
    for name in sys.argv[1:] or checks:
        checks[name]()
    published.conclude()


if __name__ == "__main__":
    main()
