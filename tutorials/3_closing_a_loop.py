"""
Close a loop, and see what gain and delay do
============================================

The sensor sees only what the mirror leaves. In each frame, an *integrator* adds a share of that
measurement to the mirror's shape. That share is the *gain*. Too little cannot keep up with the
wind. Too much overshoots, because each correction arrives a *delay* after it was measured.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import aosim

warnings.filterwarnings("ignore", ".*too short")  # for lifetimes, which we do not use here

# %%
# Be the controller
# -----------------
# A ``Loop`` gives you each frame, and you answer it. The same seed gives the same sky every time.

loop = aosim.Loop(aosim.load("small"))
figure, panel = plt.subplots(figsize=(7, 3.4), layout="constrained")
for gain in 0, 0.05, 0.4, 0.86:
    frame = loop.reset(seed=1)
    nanometres = []
    for _ in range(160):
        nanometres.append(1e9 * np.linalg.norm(frame.residual))
        frame = loop.step(gain * frame.measurement, incremental=True)
    panel.semilogy(np.arange(160) / 2, nanometres, label=f"gain {gain}")
panel.set(xlabel="Time (ms)", ylabel="Residual in the mirror's modes (nm rms)")
figure.legend(loc="outside right center")

# %%
# A gain of 0.4 closes the loop in a few milliseconds. At 0.86 it rings and grows, because with this
# delay of 1.5 frames it is stable only below 0.828.
#
# What the loop rejects
# ---------------------
# A loop is a filter in time. Its *error transfer function* says how much of the turbulence is left
# at each frequency. A run with no photon noise measures that, as the residual's spectrum over the
# turbulence's, and we can hold it against the formula.

keys = {"duration": 4, "star.magnitude": "-inf", "sensor.spatial_filter": False}
result = aosim.simulate(aosim.load("small", keys | {"sweep.controller.gain": [0.1, 0.3, 0.6]}))

figure, panel = plt.subplots(figsize=(7, 3.4), layout="constrained")
for case in result.cases:
    gain = case.setup.controller.gain
    frequency = case.modal_frequency[2:]
    back = np.exp(-2j * np.pi * frequency / case.setup.loop.rate)  # a delay of one frame
    integrator = gain / (1 - back)
    sensor = (1 + back) / 2
    delay = back**2
    panel.loglog(frequency, abs(1 + integrator * sensor * delay) ** -2, label=f"gain {gain}")
    inner = slice(0, 24)  # the modes within 2 λ/D
    measured = case.residual_psd[2:, inner].sum(axis=1) / case.open_loop_psd[2:, inner].sum(axis=1)
    rows = np.unique(np.geomspace(3, 300, 20).astype(int))
    panel.loglog(frequency[rows], measured[rows], "k.")
panel.axhline(1, color="grey", linewidth=0.8)
panel.set(xlabel="Frequency (Hz)", ylabel="Share of the power that is left")
figure.legend(loc="outside right center", title="Dots: simulated")

# %%
# A higher gain rejects slow turbulence better, and pays for it by amplifying what is near 200 Hz.
#
# The best gain
# -------------
# A real star also has photon noise, which a high gain puts on the mirror. So there is a best gain.
# It is lower for a faint star, and a longer delay makes every gain worse.

gains = [0.05, 0.1, 0.2, 0.3, 0.4]
sweep = {"star.magnitude": [3, 8], "loop.delay": [1, 3], "controller.gain": gains}
table = aosim.simulate(aosim.load("small", {"duration": 1.5, "sweep": sweep})).to_dataframe()

figure, panel = plt.subplots(figsize=(7, 3.4), layout="constrained")
for (magnitude, delay), rows in table.groupby(["star.magnitude", "loop.delay"]):
    label = f"mag {magnitude:g}, delay {delay:g}"
    panel.semilogy(rows["controller.gain"], rows.median_contrast, "o-", label=label)
panel.set(xlabel="Gain", ylabel="Median contrast")
figure.legend(loc="outside right center")
plt.show()

# %%
# By default, aosim finds the best gain for each mode by itself. That gives the best contrast, but
# how soon you see a planet also depends on how long the speckles live. That is the next tutorial.
