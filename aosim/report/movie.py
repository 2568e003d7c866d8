"""A loop's frames as an animated GIF."""

from typing import IO, NamedTuple

import numpy as np

from aosim.scenario.instrument import Instrument
from aosim.support import figures
from aosim.support.arrays import Array

_MILLISECONDS = 80  # that a picture is shown for
_SHADES = 48  # of each colour map


class Footage(NamedTuple):
    """Some frames of one loop. Its arrays are [frame, y, x], and paths are in metres."""

    instrument: Instrument
    times: Array  #: [frame], in seconds
    pupil: Array  #: [y, x], true where it is open
    turbulence: Array
    phase: Array
    intensity: Array
    sensor_image: Array | None = None


def _panels(footage: Footage) -> list[figures.Image]:
    """Each panel with all its frames, which share its colour scale."""
    instrument = footage.instrument
    pupil = footage.pupil
    half = instrument.diameter / 2
    edge = instrument.science.edge

    def path(title: str, paths: Array, unit: str, scale: float) -> figures.Image:
        centred = paths - paths[:, pupil].mean(axis=1)[:, None, None]
        values = np.where(pupil, scale * centred, np.nan)
        shown = figures.Map(f"{title} ({unit})", values, (-half, half) * 2, np.isfinite(values))
        return figures.Image(shown, "m", "RdBu_r", "signed")

    panels = [path("Turbulence", footage.turbulence, "µm", 1e6)]
    panels.append(path("Residual", footage.phase, "nm", 1e9))
    frames = footage.sensor_image
    if frames is not None:
        unit = "shares" if instrument.stage.star.has_no_counts else "electrons"
        shown = figures.Map(f"Sensor ({unit})", frames, (0, len(frames[0])) * 2, frames > -np.inf)
        panels.append(figures.Image(shown, "pixels", "gray", "linear"))
    image = footage.intensity
    shown = figures.Map(
        "Image (contrast)", image, (-edge, edge) * 2, image > 1e-3 * np.median(image)
    )
    return [*panels, figures.Image(shown, "λ/D", "inferno")]


def write_gif(footage: Footage, file: IO[bytes]) -> None:
    """Draw the turbulence, the residual, any sensor's frame and the image, side by side."""
    from matplotlib import colormaps
    from PIL import Image

    # One palette for all, so that what stands still does not flicker, and is stored once.
    maps = (colormaps[x].resampled(_SHADES) for x in ("gray", "RdBu_r", "inferno"))
    palette = Image.new("P", (1, 1))
    palette.putpalette(b"".join(x(np.arange(_SHADES), bytes=True)[:, :3].tobytes() for x in maps))
    titles = [f"t = {1e3 * time:.1f} ms" for time in footage.times]
    first, *rest = (
        Image.fromarray(colours).quantize(palette=palette, dither=Image.Dither.NONE)
        for colours in figures.animation(_panels(footage), titles)
    )
    first.save(file, "GIF", save_all=True, append_images=rest, duration=_MILLISECONDS, loop=0)
