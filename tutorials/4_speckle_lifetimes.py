"""
Why speckles live long, and what that costs
===========================================

A speckle looks just like a planet, but it comes and goes, so a long exposure averages it away. How
quickly depends on its *lifetime*. The loop runs at 2 kHz, so you might hope for a millisecond.
It is some tens of times longer.
"""

import tempfile
import warnings

import matplotlib.pyplot as plt
import numpy as np
import xarray

import aosim
from aosim.sensitivity import Halo

keys = {"duration": 20.5, "star.magnitude": 3, "record.intensity": 1}
with tempfile.TemporaryDirectory() as folder:
    (case,) = aosim.simulate(aosim.load("small", keys), folder).cases
    streams = xarray.open_zarr(f"{folder}/{case.name}/streams.zarr", chunks=None)
    speckle = streams.intensity.sel(realization=0, m=2, n=4, time=slice(1, 2)).load()

# %%
# One speckle
# -----------
# A speckle is the light of one wave of the turbulence. The wind carries that wave along, and the
# mirror always lags behind it by the same share. So the speckle keeps its brightness until the wind
# has brought fresh air over much of the pupil. The crossing time D / V sets its lifetime, and the
# loop's speed only sets its brightness.

pixel = 8 + 4, 8 + 2  # maps are [n, m], with the star in the middle
figure, panel = plt.subplots(figsize=(7, 2.8), layout="constrained")
panel.plot(speckle.time, speckle, linewidth=0.8)
title = f"The speckle at (2, 4) λ/D lives for {1e3 * case.lifetime[pixel]:.0f} ms"
panel.set(title=title, xlabel="Time (s)", ylabel="Contrast")

# %%
# Every speckle
# -------------
# The brightest speckles lie along the wind, where the mirror lags most. The shading is the
# sampling error of each ring's median.

figure = case.plot()

# %%
# How they average
# ----------------
# The mean over a time t has the variance σ² τ / t, where σ² is that of one frame. That is the
# definition of the lifetime τ. Until t reaches it, exposing longer hardly helps at all.

exposure = case.exposure
variance = case.variance[pixel]
lifetime = case.lifetime[pixel]
figure, panel = plt.subplots(figsize=(7, 3.4), layout="constrained")
panel.loglog(exposure, case.variance_of_mean[:, *pixel], "ko", label="Simulated")
panel.loglog(exposure, variance * lifetime / exposure, label="σ² τ / t")
panel.loglog(exposure, variance * exposure[0] / exposure, "--", label="If each frame were new")
panel.set(xlabel="Exposure time (s)", ylabel="Variance of the mean (contrast²)")
panel.legend()

# %%
# The cost
# --------
# To detect a planet you must average the noise down to a fifth of its contrast. Photon noise alone
# would allow that far sooner than the speckles do.

photons = case.setup.star.zero_point * 10 ** (-0.4 * 3) * np.pi * 1.0**2  # per second, on 2 m
peak = photons * case.strehl * np.pi / 4  # in the star's central (λ/D)²
speckled = Halo(peak, case.contrast[pixel], lifetime, speckle_variance=variance)
smooth = Halo(peak, case.contrast[pixel], 0)
for name, halo in ("With speckles", speckled), ("With photon noise alone", smooth):
    print(f"{name}, a planet of 1e-6 takes {halo.time_to_detect(1e-6) / 60:.1f} minutes")

# %%
# Larger telescopes
# -----------------
# The wind needs longer to cross a larger pupil, so its speckles live longer. The closed-form model
# shows that at once, with no simulation.

diameters = [2, 4, 8, 16, 39]
keys = {"star.magnitude": "-inf", "model.modes": [[2, 4]], "sweep.telescope.diameter": diameters}
with warnings.catch_warnings(action="ignore"):  # that one speckle gives no Strehl ratio
    model = aosim.predict(aosim.load("small", keys)).to_dataframe()
figure, panel = plt.subplots(figsize=(7, 3), layout="constrained")
panel.plot(diameters, 1e3 * model.median_lifetime, "o-")
panel.set(xlabel="Diameter (m)", ylabel="Lifetime at (2, 4) λ/D (ms)", ylim=(0, None))
plt.show()
