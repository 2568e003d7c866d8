"""The paper's trends: the lifetime of speckle (10, 14) against diameter, wind and r0."""

import warnings

import numpy as np

import aosim
from aosim.scenario.writing import overview
from aosim.support.arrays import Array

DIAMETERS = 6.5, 10.0, 16.0, 25.0, 39.0  # m
WINDS = 5.0, 10.0, 15.0, 20.0, 27.0, 35.0  # m/s
FRIED_PARAMETERS = 0.1, 0.13, 0.16, 0.2, 0.25  # m
CONTROLLERS = "integrator", "predictor"
MAGNITUDES = 5, 8


def _lifetimes(changes: dict[str, object]) -> Array:
    """[controller, magnitude], in seconds."""
    sweep = {"controller.kind": CONTROLLERS, "star.magnitude": MAGNITUDES}
    keys = {"model.modes": [[10, 14]], "science.radius": 14, "sweep": sweep} | changes
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*asks for a few modes")
        cases = aosim.predict(aosim.load("paper", keys)).cases
    return np.reshape([case.median_lifetime for case in cases], (len(CONTROLLERS), -1))


def trends() -> tuple[Array, Array]:
    """Lifetimes [diameter, wind, controller, magnitude], and the same with r0 for the wind."""
    paper = aosim.load("paper")
    mean_wind = overview(paper)["mean_wind_m_s"]
    skies = [
        {
            "atmosphere.layers": [
                dict(x) | {"speed": x.speed * wind / mean_wind} for x in paper.atmosphere.layers
            ]
        }
        for wind in WINDS
    ]
    skies += [{"atmosphere.r0": r0} for r0 in FRIED_PARAMETERS]
    table = np.array(
        [[_lifetimes(sky | {"telescope.diameter": d}) for sky in skies] for d in DIAMETERS]
    )
    return table[:, : len(WINDS)], table[:, len(WINDS) :]
