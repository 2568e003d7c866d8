"""A scenario as it is made from another simulator's file."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aosim.errors import InputError
from aosim.optics.photometry import ZERO_POINT
from aosim.readers.simulators.source import Source


@dataclass
class Conversion:
    """A scenario's flat `keys`, with the key of the user's file that each is from.

    `losses` tell what changes the physics, and `notes` tell how conventions were converted.
    """

    origin: str
    source: Source
    keys: dict[str, Any] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    losses: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: Those of the losses that make it another kind of system: lasers, and several sensors.
    concepts: list[str] = field(default_factory=list)
    seconds: float | None = None  #: the length of the run, if the file gives one

    def set(self, key: str, value: Any, origin: str, unit: str = "") -> None:
        """Set one of our keys from the `origin` in the user's file."""
        self.keys[key] = f"{value:.10g} {unit}" if unit else value
        self.origins[key] = origin

    def carry(
        self, key: str, section: str, name: str, unit: str = "", default: float | None = None
    ) -> None:
        """Set one of our keys to a number in the user's file."""
        self.set(key, self.source.number(section, name, default), f"{section}.{name}", unit)

    def lose(self, section: str, effects: Mapping[str, tuple[float | str, str]]) -> None:
        """Tell of each key that is not at its neutral value, with the effect that is then lost."""
        for key, (neutral, effect) in effects.items():
            if self.source.differs(section, key, neutral):
                self.losses.append(
                    f"{effect} is not simulated ({self.source.quoted(section, key)})."
                )

    def lose_concept(self, loss: str) -> None:
        """Tell of a loss that makes it another kind of system."""
        self.losses.append(loss)
        self.concepts.append(loss)

    def set_layers(self, **columns: tuple[list[float], str]) -> None:
        """Set the layers from a list for each of their keys, and its origin."""
        if len({len(values) for values, _ in columns.values()}) > 1:
            counts = ", ".join(f"{len(x)} {name}s in {key}" for name, (x, key) in columns.items())
            raise InputError(f"the layers have {counts}. Give as many of each.")
        rows = zip(*(values for values, _ in columns.values()), strict=True)
        layers = [dict(zip(columns, row, strict=True)) for row in rows]
        self.set("atmosphere.layers", layers, columns["weight"][1])
        self.origins |= {f"atmosphere.layers.{name}": key for name, (_, key) in columns.items()}

    def set_flux(self, photons: float, origin: str) -> None:
        """Set the magnitude that gives these photons per second and square metre."""
        self.set("star.magnitude", round(2.5 * math.log10(ZERO_POINT / photons), 3), origin)

    def set_delay(self, total: float, origin: str) -> None:
        """Set the delay from a `total` lag in frames."""
        delay = max(0.5, total - 1) if total >= 0 else total
        self.set("loop.delay", delay, origin)
        (self.notes if total >= 1.5 else self.losses).append(
            f"A total lag of {total:g} frames became loop.delay = {delay:g}, which leaves out the "
            "frame of sample and hold and is at least 0.5."
        )

    def set_pixels(self, given: int, origin: str, across_subaperture: float) -> None:
        """Set enough pixels for the mirror, and for that many across each subaperture."""
        sensed = math.ceil(across_subaperture - 1e-9) * self.keys.get("sensor.subapertures", 0)
        choices = {
            2 * self.keys["mirror.actuators"]: self.origins["mirror.actuators"],
            sensed: self.origins.get("sensor.pixels")
            or self.origins.get("sensor.subapertures", ""),
            given: origin,
        }
        pixels = max(choices)
        self.set("telescope.pixels", pixels, choices[pixels])
        if pixels != given:
            self.notes.append(f"The pupil has {pixels} pixels, since {given} are too few.")

    def set_lenslets(
        self, resolution: float, pixels: tuple[int, str], scale: tuple[float, str]
    ) -> float:
        """Set the lenslets' detector, from its pixels and their scale [arcsec], with their origins.

        `resolution` is λ/d in radians. It returns the lenslets' field in λ/d.
        """
        sampling = float(f"{math.degrees(resolution) * 3600 / scale[0]:.4g}")
        self.set("sensor.pixels", *pixels)
        self.set("sensor.sampling", sampling, scale[1])
        return max(2, pixels[0] / sampling)

    def set_offset(self, guide: complex, target: complex, origin: str) -> None:
        """Take the places of the guide star and the target on the sky, as x + iy in arcseconds."""
        offset = guide - target
        if not abs(offset) < 1e-6:
            self.set("sensor.offset", (round(offset.real, 6), round(offset.imag, 6)), origin)
            self.notes.append(f"The guide star is {abs(offset):.3g} arcsec off the target's axis.")

    def set_file(self, key: str, what: str, name: str, origin: str, folder: Path) -> bool:
        """Set a key to the file of that `name`, or tell that `what` it holds is lost."""
        path = find_file(name, folder) if name else None
        if path:
            self.set(key, path, origin)
        elif name:
            self.losses.append(f"{what} is not simulated, since {name} was not found ({origin}).")
        return key in self.keys


def find_file(name: str, folder: Path) -> Path | None:
    """The file that a path stands for, whose root is `folder` or some folder above it."""
    path = Path(name.replace("\\", "/"))
    inner = Path(name.replace("\\", "/").lstrip("/"))
    places = [folder / path, *(x / inner for x in (folder, *folder.parents)), folder / path.name]
    return next((place for place in places if os.path.isfile(place)), None)  # noqa: PTH113 (never raises)
