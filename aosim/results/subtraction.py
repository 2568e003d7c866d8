"""The files, and the part of a report, that tell of a subtraction from telemetry."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aosim.analysis.subtraction import Subtracted
from aosim.report.page import Section
from aosim.results import folder, plots, saving
from aosim.results.fits_files import Extension, write_arrays
from aosim.results.planets import planet_map
from aosim.results.types import CaseResult
from aosim.scenario import derived
from aosim.support.figures import map_figure

HEADINGS = "Case", "Mean's variance", "Lifetime (ms)", "Frame's variance", "γ"

_MAPS = tuple(
    Extension(name.upper(), name, "s" * name.startswith("lifetime")) for name in Subtracted._fields
)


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
        hole = derived.dark_hole(self.case.stage)
        return {name: float(np.median(x[hole])) for name, x in self.maps._asdict().items()}

    def planets(self) -> list[dict[str, float]]:
        """Each planet's contrast as measured after subtraction, in its nearest pixel."""
        setup, after = self.case.stage, self.maps.mean_after
        expected, (radii, background) = planet_map(setup), plots.ring_medians(setup, after)
        found = []
        for planet in setup.science.planets:
            pixel = derived.pixel(setup, planet.x, planet.y)
            flux = after[pixel] - np.interp(np.hypot(planet.x, planet.y), radii, background)
            power = self.maps.variance_after[pixel] * self.maps.lifetime_after[pixel]
            error = np.sqrt(power * setup.loop.rate / (self.frames * setup.realizations))
            scale = planet.contrast / expected[pixel] if expected[pixel] > 0 else np.nan
            found.append(
                dict(planet) | {"recovered_contrast": scale * flux, "error": scale * error}
            )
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
        medians = {name + "_s" * ("lifetime" in name): x for name, x in self.medians().items()}
        about = {"name": self.case.name, "settings": self.case.settings, "frames": self.frames}
        return about | medians | {"planets": self.planets(), "warnings": self.warnings}


def _sections(outcomes: Sequence[Outcome], modes: int, window: float) -> list[Section]:
    drawn = outcomes[: plots.MOST_CASES_DRAWN]
    ratios = [plots.case_map(x.label, x.case, x.maps.variance_ratio) for x in drawn]
    means = [plots.case_map(x.label, x.case, x.maps.mean_after) for x in drawn]
    remarks = [
        f"{outcome.label}: the planet at ({planet['x']:g}, {planet['y']:g}), of contrast "
        f"{planet['contrast']:.3g}, is recovered as {planet['recovered_contrast']:.3g} ± "
        f"{planet['error']:.1g}."
        for outcome in outcomes
        for planet in outcome.planets()
    ]
    return [
        Section(
            "Subtraction from telemetry",
            f"The first {modes} Legendre modes of each {window:g} s of the images that the "
            "sensor's measurements predict were subtracted. The table has medians over the "
            "controlled region, and γ is the rms error of those modes over their own rms.",
            map_figure(ratios, "Variance of the mean: before / after", "λ/D", "viridis"),
            HEADINGS,
            [outcome.table_row() for outcome in outcomes],
            [f"{x.label}: {doubt}" for x in outcomes for doubt in x.warnings],
        ),
        Section(
            "Mean image after subtraction",
            "What is left is any planet, and the error of the rebuilt halo.",
            map_figure(means, "Contrast", "λ/D", "RdBu_r", "signed"),
            remarks=remarks,
        ),
    ]


def save(
    outcomes: Sequence[Outcome], modes: int, window: float, run: Path, staging: Path
) -> str | None:
    """Write into `staging` what is to be added to the folder `run`, as `save_addition` does.

    `window` is in seconds.
    """
    for outcome in outcomes:
        (target := staging / outcome.case.name).mkdir()
        sampling = outcome.case.stage.science.sampling
        write_arrays(target / folder.SUBTRACTED, outcome.maps, _MAPS, sampling)
    content = {"modes": modes, "window_s": window, "cases": [x.as_json() for x in outcomes]}
    return saving.save_addition(
        run, staging, folder.SUBTRACTION, content, lambda: _sections(outcomes, modes, window)
    )
