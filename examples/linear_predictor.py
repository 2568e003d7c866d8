"""Fit a linear predictor on a data set, plug it in, and hold it against the integrator.

python examples/linear_predictor.py runs/predictor
"""

import sys
from pathlib import Path

import numpy as np
import xarray
from numpy.lib.stride_tricks import sliding_window_view

import aosim

TAPS = 10
LAG = 2  # frames from a measurement to its command on the mirror: the delay plus a half


def fit(store: Path) -> np.ndarray:
    """Weights [mode, tap] from each mode's last few values to the turbulence LAG frames on."""
    episodes = xarray.open_zarr(store)
    products = targets = 0.0
    for number in np.flatnonzero(episodes.split == "train"):
        episode = episodes.isel(episode=number)
        seen = episode.pseudo_open_loop.values.T.astype(float)
        past = np.ascontiguousarray(sliding_window_view(seen[:, :-LAG], TAPS, axis=1))
        future = episode.open_loop.values.T[:, TAPS - 1 + LAG :, None]
        products += past.mT @ past
        targets += past.mT @ future
    return np.linalg.solve(products, targets)[..., 0]


class LinearPredictor:
    """aosim gives each loop a copy of its own, so it may keep a history."""

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights
        self.history = np.zeros(weights.shape)

    def step(self, frame: aosim.Frame) -> np.ndarray:
        self.history[:, :-1] = self.history[:, 1:]
        self.history[:, -1] = frame.pseudo_open_loop
        return np.einsum("mt,mt->m", self.weights, self.history)


def main(folder: Path) -> None:
    store = aosim.write_dataset(aosim.load("training"), folder / "data", episodes=6, resume=True)
    unseen = aosim.load(
        "small",
        {
            "seed": 2,
            "duration": 4.5,
            "sensor.spatial_filter": False,
            "sweep.controller.kind": ["integrator", "custom"],
        },
    )
    controller = LinearPredictor(fit(store))
    result = aosim.simulate(unseen, folder / "test", controller=controller, force=True)
    for case in result.cases:
        print(f"{case.name}: contrast {case.median_contrast:.3g}")
    print(f"Report: {folder / 'test' / 'report.html'}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/predictor"))
