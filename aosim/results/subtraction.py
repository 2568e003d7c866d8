"""The outcome of a subtraction from telemetry, and its files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aosim.analysis.subtraction import Subtracted
from aosim.results import folder, plots, saving
from aosim.results.fits_files import Extension, write_arrays
from aosim.results.types import CaseResult
from aosim.scenario.cases import instrument_of

HEADINGS = "Case", "Mean's variance", "Lifetime (ms)", "Frame's variance", "γ"

_UNITS = {"lifetime_before": "s", "lifetime_after": "s"}
_MAPS = tuple(Extension(name.upper(), name, _UNITS.get(name, "")) for name in Subtracted._fields)


@dataclass(frozen=True)
class Outcome:
    """What a subtraction did to one case."""

    label: str
    case: CaseResult
    frames: int  #: used from each realization
    maps: Subtracted  #: in contrast
    warnings: tuple[str, ...]

    def medians(self) -> dict[str, float]:
        """Each map's median over the controlled region."""
        hole = instrument_of(self.case.setup).dark_hole()
        return {name: float(np.median(x[hole])) for name, x in self.maps._asdict().items()}

    def planets(self) -> list[dict[str, float]]:
        """Each planet's contrast as measured after subtraction, in its nearest pixel."""
        instrument = instrument_of(self.case.setup)
        science = instrument.science
        samples = self.frames * self.case.setup.realizations
        after = self.maps.mean_after
        expected = science.planet_map(instrument.pupil)
        radii, background = plots.ring_medians(self.case, after)
        found = []
        for planet in science.planets:
            pixel = science.pixel(planet.x, planet.y)
            flux = after[pixel] - np.interp(np.hypot(planet.x, planet.y), radii, background)
            power = self.maps.variance_after[pixel] * self.maps.lifetime_after[pixel]
            error = np.sqrt(power * instrument.stage.rate / samples)
            scale = planet.contrast / expected[pixel] if expected[pixel] > 0 else np.nan
            recovered = {"recovered_contrast": scale * flux, "error": scale * error}
            found.append(planet._asdict() | recovered)
        return found

    def table_row(self) -> tuple[str, ...]:
        """Its cells under `HEADINGS`."""
        median = self.medians()
        ratio = median["variance_ratio"]
        return (
            self.label,
            f"÷ {ratio:,.0f}" if ratio >= 100 else f"÷ {ratio:.3g}",
            f"{1e3 * median['lifetime_before']:.3g} → {1e3 * median['lifetime_after']:.2g}",
            f"× {median['variance_after'] / median['variance_before']:.3f}",
            f"{median['gamma']:.2%}",
        )

    def as_json(self) -> dict[str, Any]:
        """Its entry in subtract.json."""
        medians = {f"{name}_s" if name in _UNITS else name: x for name, x in self.medians().items()}
        about = {"name": self.case.name, "settings": self.case.settings, "frames": self.frames}
        return about | medians | {"planets": self.planets(), "warnings": self.warnings}


def save(outcomes: Sequence[Outcome], modes: int, window: float, staging: Path) -> None:
    """Write the files of a subtraction of so many `modes` from each `window` [s]."""
    for outcome in outcomes:
        target = staging / outcome.case.name
        target.mkdir()
        sampling = outcome.case.setup.science.sampling
        write_arrays(target / folder.SUBTRACTED, outcome.maps, _MAPS, sampling)
    content = {"modes": modes, "window_s": window, "cases": [x.as_json() for x in outcomes]}
    saving.write_json(staging / folder.SUBTRACTION, content)
