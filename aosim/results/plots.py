"""Turns cases into the maps and curves that several reports draw."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aosim.arrays import Array
from aosim.results.figures import Curve, Map, Plot
from aosim.results.types import CaseResult, analysed_pixels
from aosim.scenario import derived
from aosim.scenario.schema import Setup

MOST_CASES_DRAWN = 48
SEPARATION = "Separation (λ/D)"


def case_map(label: str, case: CaseResult, values: Array) -> Map:
    """One of a case's maps, with axes in λ/D."""
    edge = (derived.reach(case.stage) + 0.5) / case.stage.science.sampling
    return Map(label, values, (-edge, edge, -edge, edge), analysed_pixels(case))


def ring_medians(
    setup: Setup, values: Array, average: Callable[[Array], Any] = np.median
) -> tuple[Array, Array]:
    """The radii [λ/D] of rings one λ/D wide, and a map's `average` in each, leaving out NaN."""
    axis = derived.separations(setup)
    rings = np.where(np.isnan(values), 0, np.hypot(axis[:, None], axis).round())
    if setup.model.modes is None:  # only whole rings, unless there are but a few pixels
        rings[rings > axis[-1]] = 0
    radii = np.unique(rings[rings > 0])
    return radii, np.array([average(values[rings == radius]) for radius in radii])


def profile(label: str, group: int, setup: Setup, values: Array, style: str = "solid") -> Curve:
    """The curve of a map's medians against separation."""
    style = style if setup.model.modes is None else "dots"
    return Curve(label, *ring_medians(setup, values), group, style)


def profile_plots(cases: Sequence[tuple[str, CaseResult, int, str]]) -> list[Plot]:
    """Contrast and lifetime against separation, for each (label, case, group, style)."""
    contrasts = [profile(x, i, case.stage, case.contrast, style) for x, case, i, style in cases]
    lifetimes = [profile(x, i, case.stage, 1e3 * case.lifetime, s) for x, case, i, s in cases]
    return [
        Plot(SEPARATION, "Contrast", contrasts, log_x=False),
        Plot(SEPARATION, "Lifetime (ms)", lifetimes, log_x=False),
    ]


def example_mode(setups: Sequence[Setup]) -> tuple[int, int]:
    """The paper's (10, 14), or the mode at the same place in a smaller controlled region."""
    if (chosen := setups[0].model.modes) is not None:
        return chosen[0]
    order = min(24, *(min(derived.hole_order(x), int(x.science.radius)) for x in setups))
    return round(10 * order / 24), round(14 * order / 24)


def mode_spectrum(case: CaseResult, spectra: Array, mode: tuple[int, int]) -> Array:
    """The mean of `spectra` [frequency, mode] over the two modes of one spatial frequency."""
    frequencies = case.modes[:, :2]
    pair = (frequencies == mode).all(axis=1) | (-frequencies == mode).all(axis=1)
    return spectra[:, pair].mean(axis=1) if pair.any() else np.full(len(spectra), np.nan)
