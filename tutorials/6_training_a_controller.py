"""
Train a controller, and evaluate it
===================================

An integrator corrects the turbulence of a moment ago. A controller that predicts can correct the
turbulence that is about to come. Here you learn a predictor from recorded data, and find out
honestly whether it is any good.
"""

import tempfile

import matplotlib.pyplot as plt
import numpy as np
import xarray
from numpy.lib.stride_tricks import sliding_window_view

import aosim

# %%
# Record some episodes
# --------------------
# Each episode of the bundled ``training`` scenario has its own wind, seeing and star. We record the
# true turbulence, and the *pseudo open loop*: the measurement with the mirror added back, which is
# all that a real system knows of that turbulence.

scenario = aosim.load("training", {"duration": 1.2, "dataset.split": [0.5, 0, 0.5]})
with tempfile.TemporaryDirectory() as folder:
    episodes = xarray.open_zarr(aosim.write_dataset(scenario, folder, episodes=10)).load()
train = episodes.isel(episode=episodes.split.values == "train")

# %%
# Fit a filter
# ------------
# A command reaches the mirror two frames after its measurement. So for each mode, we fit the
# weights that best turn its last 16 measurements into the turbulence two frames on.

TAPS = 16
LAG = 2
weights = []
for mode in range(train.sizes["mode"]):
    seen, truth = (
        train[x].values[..., mode].astype(float) for x in ("pseudo_open_loop", "open_loop")
    )
    past = sliding_window_view(seen[:, :-LAG], TAPS, axis=1).reshape(-1, TAPS)
    weights.append(np.linalg.solve(past.T @ past, past.T @ truth[:, TAPS - 1 + LAG :].ravel()))
weights = np.array(weights)

figure, panel = plt.subplots(figsize=(7, 3), layout="constrained")
for mode in 0, 40, 200:
    panel.plot(np.arange(TAPS)[::-1], weights[mode], "o-", label=f"mode {mode}")
panel.set(xlabel="Age of the measurement (frames)", ylabel="Weight")
panel.legend()

# %%
# The newest measurements count for, and older ones against: the filter has learnt to extrapolate.
#
# Make it a controller
# --------------------
# A controller is any object with a method ``step``, which returns the mirror's command in metres.


class Predictor:
    def __init__(self, weights):
        self.weights = weights
        self.history = np.zeros(weights.shape)

    def step(self, frame):
        self.history[:, :-1] = self.history[:, 1:]
        self.history[:, -1] = frame.pseudo_open_loop
        return (self.weights * self.history).sum(axis=1)


# %%
# Evaluate it
# -----------
# One run proves little, because skies differ more than controllers do. ``evaluate`` gives every
# controller the same skies and the same noise, and we use only the episodes that the fit never saw.
# The gain is how many times less exposure a controller needs than the first one does.

contestants = {"integrator": "integrator", "mine": Predictor(weights), "adaptive": "adaptive"}
longer = aosim.load("training", {"duration": 3, "settle": 1.5})
evaluation = aosim.evaluate(longer, contestants, np.flatnonzero(episodes.split == "test"))

figure, panel = plt.subplots(figsize=(7, 3.2), layout="constrained")
for name, costs in evaluation.costs.items():
    label = f"{name}: gain {evaluation.gains[name]:.1f} ± {evaluation.gain_errors[name]:.1f}"
    panel.semilogy(evaluation.episodes, costs, "o", label=label)
panel.set(xticks=evaluation.episodes, xlabel="Episode", ylabel="Variance × lifetime (contrast² s)")
figure.legend(loc="outside right center")
plt.show()

# %%
# Your filter beats the integrator, but it is one filter for every sky. The built-in adaptive
# controller learns each sky as it goes, and is the one to beat. ``examples/neural_predictor.py``
# tries with a small network, and the bundled ``challenge`` is the full contest.
