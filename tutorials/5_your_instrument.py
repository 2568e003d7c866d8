"""
Simulate your own instrument, with your own sensor
==================================================

A scenario file describes an instrument. Here you write one, look through its sensor, and then
replace that sensor with one that you write yourself.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import aosim

# %%
# The instrument
# --------------
# Every key has a default, so the file says only what is special. Values carry their units.

TEXT = """
duration = "12 s"
settle = "0.5 s"

[telescope]
diameter = "1.5 m"
obscuration = 0.25
pixels = 40

[atmosphere]
seeing = "0.7 arcsec"
layers = [
    { weight = 3, speed = "8 m/s", direction = "30 deg" },
    { weight = 1, speed = "20 m/s", direction = "100 deg", height = "9 km" },
]

[star]
magnitude = 9

[sensor]
kind = "pyramid"
wavelength = "1650 nm"

[mirror]
actuators = 12

[loop]
rate = "1 kHz"

[science]
wavelength = "1650 nm"
sampling = 2
"""
folder = tempfile.TemporaryDirectory()
path = Path(folder.name, "my-telescope.toml")
path.write_text(TEXT)
scenario = aosim.load(path)

# %%
# A sensor of your own
# --------------------
# A camera cannot see phase, so a sensor is some optics that turn phase into brightness. Yours needs
# one method, from complex fields in the pupil to images. This one shifts the phase of the star's
# core by a quarter of a wave, so that the core interferes with the rest of the light.


class PhaseContrast:
    def images(self, fields):
        pixels = fields.shape[-1]
        angle = np.fft.fftfreq(2 * pixels, 1 / pixels)  # λ/D
        dot = np.where(np.hypot(angle[:, None], angle) <= 0.75, 1j, 1)
        behind = np.fft.ifft2(np.fft.fft2(fields, dot.shape) * dot)[:, :pixels, :pixels]
        binned = (abs(behind) ** 2).reshape(len(fields), pixels // 2, 2, pixels // 2, 2)
        return binned.sum(axis=(2, 4))


# %%
# aosim gives it a noisy detector, calibrates it against the mirror, and designs a controller for
# it.
# Let us look through both sensors at the same sky, with a bright star so that their signals show.

figure, panels = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
sensors = {"The pyramid": None, "Yours": PhaseContrast()}
for panel, (title, sensor) in zip(panels[1:], sensors.items(), strict=True):
    frame = aosim.Loop(aosim.load(path, {"star.magnitude": 0}), sensor=sensor).reset(seed=1)
    figure.colorbar(panel.imshow(frame.sensor_image, "gray", origin="lower"), label="Electrons")
    panel.set_title(title)
shown = panels[0].imshow(1e9 * frame.phase, "RdBu_r", origin="lower")
figure.colorbar(shown, label="Path (nm)")
panels[0].set_title("The wavefront")

# %%
# Which is better?
# ----------------
# Both runs have the same seed, and so the same turbulence.

for title, sensor in sensors.items():
    (case,) = aosim.simulate(scenario, sensor=sensor).cases
    print(f"{title}: Strehl ratio {case.strehl:.3f}, contrast {case.median_contrast:.1e}")
figure = case.plot()
folder.cleanup()
plt.show()

# %%
# Phase contrast makes better use of a faint star's few photons than a modulated pyramid does. Its
# price is a small range. Try sensing at 800 nm, and you will be warned
# that
# the loop has lost lock. aosim has this sensor built in, as ``sensor.kind = "zernike"``.
