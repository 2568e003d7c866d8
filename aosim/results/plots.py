"""Turns cases into the maps and curves that several reports draw."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aosim.results.values import CaseValues, analysed_pixels, median_errors
from aosim.scenario.cases import instrument_of
from aosim.support.arrays import Array
from aosim.support.figures import Curve, Image, Map, Plot

MOST_CASES_DRAWN = 48
SEPARATION = "Separation (λ/D)"


def case_map(label: str, case: CaseValues, values: Array) -> Map:
    """One of a case's maps, with axes in λ/D."""
    edge = instrument_of(case.setup).science.edge
    return Map(label, values, (-edge, edge, -edge, edge), analysed_pixels(case))


def case_images(case: CaseValues) -> list[Image]:
    """A case's contrast and lifetime, each with its own colour bar."""
    return [
        Image(case_map("Contrast", case, case.contrast), "λ/D", "inferno"),
        Image(case_map("Lifetime (ms)", case, 1e3 * case.lifetime), "λ/D", "viridis"),
    ]


def _rings(case: CaseValues, values: Array) -> dict[float, Array]:
    """The pixels of each ring one λ/D wide, by its radius, leaving out a map's NaN."""
    axis = instrument_of(case.setup).science.separations()
    rings = np.where(np.isnan(values), 0, np.hypot(axis[:, None], axis).round())
    if case.setup.model.modes is None:  # only whole rings, unless there are but a few pixels
        rings[rings > axis[-1]] = 0
    return {radius: rings == radius for radius in np.unique(rings[rings > 0])}


def ring_medians(
    case: CaseValues, values: Array, average: Callable[[Array], Any] = np.median
) -> tuple[Array, Array]:
    """The radii [λ/D] of rings one λ/D wide, and a map's `average` in each, leaving out NaN."""
    rings = _rings(case, values)
    return np.array(list(rings)), np.array([average(values[x]) for x in rings.values()])


def profile(label: str, group: int, case: CaseValues, values: Array, style: str = "solid") -> Curve:
    """The curve of a map's medians against separation."""
    style = style if case.setup.model.modes is None else "dots"
    return Curve(label, *ring_medians(case, values), group, style)


def profile_plots(cases: Sequence[tuple[str, CaseValues, int, str]]) -> list[Plot]:
    """Contrast and lifetime against separation, for each (label, case, group, style)."""
    contrasts = []
    lifetimes = []
    for label, case, group, style in cases:
        rings = _rings(case, case.contrast + case.lifetime).values()
        errors = np.reshape([median_errors(case, ring) for ring in rings], (-1, 2)).T
        contrast = profile(label, group, case, case.contrast, style)
        lifetime = profile(label, group, case, 1e3 * case.lifetime, style)
        contrasts.append(contrast._replace(error=errors[0]))
        lifetimes.append(lifetime._replace(error=1e3 * errors[1]))
    return [
        Plot(SEPARATION, "Contrast", contrasts, log_x=False),
        Plot(SEPARATION, "Lifetime (ms)", lifetimes, log_x=False),
    ]


def example_mode(cases: Sequence[CaseValues]) -> tuple[int, int]:
    """The paper's mode (10, 14), or the one at the same place in a smaller controlled region."""
    chosen = cases[0].setup.model.modes
    if chosen is not None:
        return chosen[0]
    instruments = [instrument_of(case.setup) for case in cases]
    order = min(24, *(min(x.hole_order, int(x.science.radius)) for x in instruments))
    return round(10 * order / 24), round(14 * order / 24)


def mode_spectrum(case: CaseValues, spectra: Array, mode: tuple[int, int]) -> Array:
    """The mean of `spectra` [frequency, mode] over the two modes of one spatial frequency."""
    frequencies = case.modes[:, :2]
    pair = (frequencies == mode).all(axis=1) | (-frequencies == mode).all(axis=1)
    return spectra[:, pair].mean(axis=1) if pair.any() else np.full(len(spectra), np.nan)
