"""Train a small PyTorch network on a data set, and evaluate it on episodes that it never saw.

python examples/neural_predictor.py runs/network

The network sees each mode's last few measurements, and predicts the turbulence two frames on. All
modes share its weights. How rough a series is tells it the wind and the noise, so unlike a fixed
filter it can suit each sky.
"""

import sys
from pathlib import Path

import numpy as np
import torch
import xarray

import aosim

TAPS = 24
LAG = 2  # frames from a measurement to its command on the mirror: the delay plus a half
SETTLED = 400  # frames


class Network(torch.nn.Module):
    """From series [..., tap], the newest last, to their values LAG frames on."""

    def __init__(self) -> None:
        super().__init__()
        hidden = [torch.nn.Linear(TAPS - 1, 48), torch.nn.Tanh(), torch.nn.Linear(48, 1)]
        self.hidden = torch.nn.Sequential(*hidden)
        self.direct = torch.nn.Linear(TAPS - 1, 1)

    def forward(self, past: torch.Tensor) -> torch.Tensor:
        steps = past.diff()
        size = steps.square().mean(-1, keepdim=True).sqrt() + 1e-12  # so that any unit will do
        ahead = self.direct(steps / size) + self.hidden(steps / size)
        return past[..., -1] + (size * ahead)[..., 0]


def train(episodes: xarray.Dataset, steps: int = 4000) -> Network:
    own = episodes.isel(episode=episodes.split.values == "train", time=slice(SETTLED, None))
    seen, truth = (
        torch.from_numpy(1e9 * own[x].values).transpose(1, 2).flatten(0, 1)
        for x in ("pseudo_open_loop", "open_loop")
    )
    past = seen[:, :-LAG].unfold(1, TAPS, 1)
    future = truth[:, TAPS - 1 + LAG :]
    lag_error = (future - past[..., -1]).square().mean(dim=1)  # so that every mode counts alike
    torch.manual_seed(1)
    network = Network()
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=steps)
    for _ in range(steps):
        series, time = (torch.randint(size, (2048,)) for size in future.shape)
        errors = network(past[series, time]) - future[series, time]
        optimiser.zero_grad()
        (errors.square() / lag_error[series]).mean().backward()
        optimiser.step()
        schedule.step()
    return network


class Controller:
    """aosim gives each episode a copy of its own, so it may keep a history."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.history = None

    @torch.inference_mode()
    def step(self, frame: aosim.Frame) -> np.ndarray:
        newest = torch.from_numpy(1e9 * frame.pseudo_open_loop)[:, None]
        earlier = newest.expand(-1, TAPS) if self.history is None else self.history
        self.history = torch.cat([earlier[:, 1:], newest], dim=1)
        return 1e-9 * self.network(self.history).numpy()


def main(folder: Path) -> aosim.Evaluation:
    torch.set_num_threads(1)  # the network is too small to share out
    scenario = aosim.load("training", {"dataset.split": [0.6, 0, 0.4]})
    episodes = xarray.open_zarr(aosim.write_dataset(scenario, folder / "data", 15, resume=True))
    contestants = {"integrator": "integrator", "predictor": "predictor"}
    contestants |= {"network": Controller(train(episodes)), "adaptive": "adaptive"}
    unseen = np.flatnonzero(episodes.split == "test")
    longer = aosim.load("training", {"duration": 4, "settle": 1.5})
    found = aosim.evaluate(longer, contestants, unseen, folder / "evaluation", force=True)
    for name, gain in found.gains.items():
        print(f"{name}: a gain of {gain:.2f} ± {found.gain_errors[name]:.2f}")
    return found


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/network"))
