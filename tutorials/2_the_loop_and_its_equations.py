r"""
The loop, and its equations
===========================

All of adaptive optics fits in one function. This is aosim's own, from ``aosim/loop/plain.py``:

.. literalinclude:: ../../aosim/loop/plain.py
   :pyobject: run

Here you meet its lines one at a time, each beside its equation. Time :math:`t` counts frames, and
all lengths are metres of optical path difference (OPD).
"""

import itertools

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import aosim
from aosim.loop import plain
from aosim.scenario.cases import instrument_of
from aosim.system.plain import build_plain_system

GAIN = 0.4
keys = {"controller.gain": GAIN, "sensor.spatial_filter": False, "science.sampling": 3}
scenario = aosim.load("small", keys)
instrument = instrument_of(scenario)
mask = instrument.pupil.mask()

# %%
# The mirror and the residual
# ---------------------------
# A ``command`` :math:`c_t` holds the amount of each of the mirror's modes :math:`M_i`. The mirror
# adds them up, and the ``residual`` is what it leaves of the turbulence :math:`w_t`:
#
# .. math:: r_t = w_t - \sum_i c_{t,i} M_i
#
# The camera
# ----------
# The light's field in the pupil is :math:`\exp(2\pi i\, r_t / \lambda)`. The coronagraph removes
# the part that a perfect star would have, and the ``image`` is the squared Fourier transform of the
# rest. Errors in the camera's own optics, the ``ncpa``, are added first. The sensor never sees
# those.
#
# Let us run a hundred frames, and look at the first and the last.

frames = list(itertools.islice(plain.run(build_plain_system(instrument)), 100))

figure, panels = plt.subplots(2, 3, figsize=(8, 4.8), layout="constrained")
for row, time in zip(panels, (0, 99), strict=True):
    frame = frames[time]
    shapes = {"Mirror": frame.correction.opd, "Residual": frame.residual[plain.GUIDE_STAR].real}
    for panel, (title, opd) in zip(row, shapes.items(), strict=False):
        microns = np.where(mask, 1e6 * opd, np.nan)
        path = panel.imshow(microns, cmap="RdBu_r", vmin=-1, vmax=1, origin="lower")
        panel.set_title(f"{title}, t = {time}")
    light = row[2].imshow(
        frame.image.intensity + 1e-9, norm=LogNorm(1e-6, 1e-1), cmap="inferno", origin="lower"
    )
    row[2].set_title(f"Image, Strehl {frame.image.strehl:.2f}")
for panel in panels.flat:
    panel.set_axis_off()
figure.colorbar(path, ax=panels[:, :2], label="OPD (µm)")
figure.colorbar(light, ax=panels[:, 2], label="Contrast")

# %%
# The sensor
# ----------
# The sensor gathers light from one frame to the next. So its ``measurement`` is the mean of two
# residuals, projected on the modes, plus the photon noise :math:`n_t`:
#
# .. math:: m_{t,i} = \left\langle M_i \, \frac{r_t + r_{t-1}}{2} \right\rangle + n_{t,i}
#
# The controller
# --------------
# An integrator adds a share :math:`g` of each measurement, the gain, to its last ``request``:
#
# .. math:: q_t = q_{t-1} + g \, m_t
#
# The delay
# ---------
# Reading the sensor and computing take time. With the usual ``loop.delay`` of 1.5 frames, a request
# becomes the command two frames later:
#
# .. math:: c_t = q_{t-2}
#
# The last two equations can be checked on the frames that we have.

commands = np.array([frame.correction.command for frame in frames])
measurements = np.array([frame.measurement for frame in frames])
requests = GAIN * measurements.cumsum(axis=0)
assert np.allclose(commands[2:], requests[:-2], rtol=0, atol=1e-15)

# %%
# What the loop rejects
# ---------------------
# Give the turbulence one frequency :math:`f`, in cycles per frame. A step back in time then only
# multiplies by :math:`z^{-1} = \exp(-2\pi i f)`, and the three equations become three factors.
# Their product :math:`L` is the way once round the loop, and the share of the turbulence that is
# left is the *error transfer function*:
#
# .. math::
#
#    L = \underbrace{\frac{1 + z^{-1}}{2}}_\text{sensor}\;
#        \underbrace{\frac{g}{1 - z^{-1}}}_\text{integrator}\;
#        \underbrace{z^{-2}}_\text{delay}
#    \qquad \frac{r}{w} = \frac{1}{1 + L}
#
# Every block of the system is a plain function, so you can swap one for your own. We replace the
# sky by one mode that swings, and measure what is left of it.

noiseless = instrument_of(aosim.load("small", keys | {"star.magnitude": "-inf"}))


def share_left(frequency):
    system = build_plain_system(noiseless)
    mode = system.mirror.modes[0]

    def swinging(time):
        opd = 1e-8 * np.cos(2 * np.pi * frequency * time) * mode
        return np.array([opd, opd])  # towards the guide star, and towards the target

    settled = itertools.islice(plain.run(system._replace(turbulence=swinging)), 100, 300)
    left = [system.mirror.modes_of(frame.residual[plain.GUIDE_STAR])[0] for frame in settled]
    return np.std(left) * np.sqrt(2) / 1e-8


def error_transfer(frequency):
    back = np.exp(-2j * np.pi * frequency)
    return 1 / (1 + (1 + back) / 2 * GAIN / (1 - back) * back**2)


tried = np.array([1, 2, 5, 10, 16, 25, 50, 80]) / 200
measured = [share_left(frequency) for frequency in tried]
assert np.allclose(measured, abs(error_transfer(tried)), rtol=1e-3)

every = np.geomspace(0.003, 0.5, 300)
figure, panel = plt.subplots(figsize=(7, 3.4), layout="constrained")
panel.loglog(2000 * every, abs(error_transfer(every)), label="1 / |1 + L|")
panel.loglog(2000 * tried, measured, "o", label="The loop")
panel.axhline(1, color="grey", linewidth=0.8)
panel.set(xlabel="Frequency (Hz)", ylabel="Share of the amplitude that is left")
panel.legend()

# %%
# Slow changes are removed almost wholly. Near 180 Hz the correction arrives so late that it adds to
# the turbulence, and the fastest changes pass untouched.
#
# The fast loop is the same loop
# ------------------------------
# ``aosim.Loop`` and ``aosim.simulate`` take many shortcuts to be quick, and the tests hold them to
# this plain form. Here is the image of frame 99 from both.

loop = aosim.Loop(scenario)
fast = loop.reset(seed=1)
for _ in range(99):
    fast = loop.step(GAIN * fast.measurement, incremental=True)
difference = abs(fast.intensity - frames[99].image.intensity).max() / fast.intensity.max()
print(f"They differ by {difference:.0e} of the brightest speckle.")
assert difference < 1e-4

# %%
# The modules ``aosim.loop`` and ``aosim.system`` are there to be read. Unlike the names in the
# :doc:`API reference </api>`, they may change from one release to the next.
