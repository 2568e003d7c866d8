"""
One frame, from turbulence to image
===================================

Why does a star behind adaptive optics look like a dark square in a halo of speckles? Here you make
such an image in plain NumPy, one step of the light's path at a time. At the end you check that
aosim does the very same.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import aosim

DIAMETER = 2.0  # metres
PIXELS = 48  # across the pupil
WAVELENGTH = 800e-9  # metres
ACTUATORS = 16

# %%
# The turbulence
# --------------
# Warm and cold air delay the light by different amounts. That delay is the *optical path
# difference*, or path for short. It is random, with far more power in large eddies than in small
# ones. So we filter white noise with the root of its spectrum, on a screen that is much wider than
# the telescope. The Fried parameter r0 sets its strength.

r0 = 0.16  # metres, at 500 nm
outer_scale = 25.0  # metres
size = 16 * PIXELS
frequency = np.fft.fftfreq(size, DIAMETER / PIXELS)  # cycles per metre
squared = frequency[:, None] ** 2 + frequency**2
spectrum = 0.0229 * r0 ** (-5 / 3) * (squared + outer_scale**-2) ** (-11 / 6)
noise = np.fft.fft2(np.random.default_rng(1).normal(size=(size, size)))
radians = np.fft.ifft2(noise * np.sqrt(spectrum)).real * PIXELS / DIAMETER
screen = radians * 500e-9 / (2 * np.pi)

# %%
# The mirror
# ----------
# A mirror with 16 actuators across can make waves of up to 8 cycles across the pupil. It takes
# those out, but a little late: by then the wind has moved the screen, here by a centimetre.

is_made = abs(frequency) * DIAMETER <= ACTUATORS / 2
lateness = np.exp(2j * np.pi * frequency * 0.01)  # a shift along x
mirror = np.fft.ifft2(np.fft.fft2(screen) * np.outer(is_made, is_made * lateness)).real
residual = screen - mirror

axis = (np.arange(PIXELS) - (PIXELS - 1) / 2) / PIXELS  # in diameters
pupil = np.hypot(axis[:, None], axis) <= 0.5
paths = {"Turbulence": screen[:PIXELS, :PIXELS], "Residual": residual[:PIXELS, :PIXELS]}

figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for panel, (title, path) in zip(panels, paths.items(), strict=True):
    nanometres = np.where(pupil, 1e9 * (path - path[pupil].mean()), np.nan)
    shown = panel.imshow(nanometres, "RdBu_r", origin="lower", extent=[-1, 1, -1, 1])
    panel.set(title=f"{title}: {np.nanstd(nanometres):.0f} nm rms", xlabel="x (m)", ylabel="y (m)")
    figure.colorbar(shown, label="Path (nm)")

# %%
# The image
# ---------
# The light's field in the pupil is exp(2πi × path / wavelength), and the image is the squared
# modulus of its Fourier transform. A wave of k cycles across the pupil makes a pair of speckles at
# k λ/D from the star. A perfect coronagraph removes the light that has no such waves, which is the
# field's mean.


def image(path, angles, coronagraph):
    """The intensity at these angles in λ/D, over the peak of a perfect star."""
    field = pupil * np.exp(2j * np.pi * path / WAVELENGTH)
    if coronagraph:
        field -= pupil * field[pupil].mean()
    transform = np.exp(-2j * np.pi * np.outer(angles, axis))
    return abs(transform @ field @ transform.T / pupil.sum()) ** 2


angles = np.linspace(-16, 16, 129)
images = {
    "No correction": image(paths["Turbulence"], angles, False),
    "Adaptive optics": image(paths["Residual"], angles, False),
    "And a coronagraph": image(paths["Residual"], angles, True),
}
figure, panels = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
for panel, (title, values) in zip(panels, images.items(), strict=True):
    scale = LogNorm(1e-6, 1e-2, clip=True)
    shown = panel.imshow(values, "inferno", scale, origin="lower", extent=[-16, 16, -16, 16])
    panel.set(title=title, xlabel="x (λ/D)")
panels[0].set_ylabel("y (λ/D)")
figure.colorbar(shown, ax=panels, label="Contrast", extend="max")
plt.show()

# %%
# The mirror has gathered the light into a core, and the coronagraph has removed that. Within
# 8 λ/D, only the mirror's lateness makes speckles, and they lie along the wind. Beyond it, all that
# the mirror cannot make remains. The core's height is the *Strehl ratio*, which Maréchal's formula
# estimates from the residual's variance.

variance = np.var(2 * np.pi * paths["Residual"][pupil] / WAVELENGTH)
print(
    f"Strehl ratio {images['Adaptive optics'].max():.2f}, and by Maréchal {np.exp(-variance):.2f}"
)

# %%
# The same in aosim
# -----------------
# The bundled scenario ``small`` is this telescope. We close its loop, and give its residual to our
# own function. Its image is fainter by about one per cent, because it allows for the turbulence
# that is
# finer than the pixels.

loop = aosim.Loop(aosim.load("small", {"science.spatial_filter": False}))
frame = loop.reset(seed=1)
for _ in range(100):
    frame = loop.step(0.4 * frame.measurement, incremental=True)

ours = image(frame.phase, np.arange(-8, 9), True)
ratio = frame.intensity[ours > 1e-6] / ours[ours > 1e-6]
print(f"aosim's image over ours is between {ratio.min():.3f} and {ratio.max():.3f}")
