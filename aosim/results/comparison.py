"""A simulated case held against the model's."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aosim.analysis import agreement
from aosim.results.labels import with_error
from aosim.results.types import CaseResult
from aosim.results.values import analysed_pixels, relative_errors, speckle_pixels
from aosim.scenario.cases import instrument_of
from aosim.support.arrays import Array

_ZONES_NAMED = 3


class Agreement(NamedTuple):
    """The agreement of one quantity. The maps are NaN outside the pixels that are compared."""

    ratio: Array  #: simulation / model
    sigmas: Array  #: its distance from 1, in sampling errors
    median: float
    median_error: float
    share_differing: float
    zones: list[agreement.Zone]
    #: Without point symmetry: the median and its error at positive n, and then at negative n.
    sides: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True)
class Comparison:
    """One simulated case beside the model's."""

    label: str
    simulated: CaseResult
    model: CaseResult
    contrast: Agreement
    lifetime: Agreement

    def findings(self) -> list[str]:
        """Where the two differ, in words."""
        return [_finding("contrast", self.contrast), _finding("lifetime", self.lifetime)]

    def as_json(self) -> dict[str, Any]:
        """Its entry in compare.json."""
        entry: dict[str, Any] = {"name": self.simulated.name, "settings": self.simulated.settings}
        for name, found in ("contrast", self.contrast), ("lifetime", self.lifetime):
            entry[f"{name}_ratio"] = found.median
            entry[f"{name}_ratio_error"] = found.median_error
            entry[f"{name}_ratio_by_side"] = [{"ratio": x, "error": y} for x, y in found.sides]
            entry[f"{name}_share_differing"] = found.share_differing
            entry[f"{name}_zones_differing"] = [zone._asdict() for zone in found.zones]
        return entry | {"findings": self.findings(), "assumptions": self.model.warnings}


def _finding(name: str, found: Agreement) -> str:
    if math.isnan(found.median):
        return (
            f"The {name} cannot be compared: the simulation or the model has no speckles that "
            "change."
        )
    pixels = (
        f"{found.share_differing:.1%} of its pixels differ by more than {agreement.SIGMAS:g}σ, "
        "where chance gives 0.3%."
    )
    if found.sides:
        above, below = (with_error(*side) for side in found.sides)
        pixels += f" Its median ratio is {above} above the star, and {below} below it."
    if not found.zones:
        return f"The {name} agrees within the sampling error in every zone; {pixels}"
    worst = "; ".join(
        f"{with_error(zone.ratio, zone.error)} at {zone.separation[0]:g}–{zone.separation[1]:g} "
        f"λ/D, {zone.angle_deg[0]:g}–{zone.angle_deg[1]:g}°"
        for zone in found.zones[:_ZONES_NAMED]
    )
    count = "1 zone" if len(found.zones) == 1 else f"{len(found.zones)} zones"
    return (
        f"The {name} differs by more than the sampling error in {count}, most of all with a ratio "
        f"of {worst}. In all, {pixels}"
    )


def _agreement(model: CaseResult, measured: Array, predicted: Array, error: Array) -> Agreement:
    """The agreement of two maps. `error` is the measured one's, as a share of its value."""
    instrument = instrument_of(model.setup)
    region = analysed_pixels(model) & (predicted > 0) & (error > 0)
    ratio, sigmas = np.full((2, *region.shape), np.nan)
    if not region.any():
        return Agreement(ratio, sigmas, math.nan, math.nan, math.nan, [])
    ratio[region] = measured[region] / predicted[region]
    sigmas[region] = agreement.significance(ratio[region], error[region])
    y, x = (instrument.science.separations()[index] for index in np.nonzero(region))
    ratios = ratio[region]
    errors = error[region]
    speckle = speckle_pixels(instrument)
    differing = float(np.mean(np.abs(sigmas[region]) > agreement.SIGMAS))

    def median(chosen: Array | slice, together: float) -> tuple[float, float]:
        spread = math.sqrt(math.pi / 2) * agreement.mean_error(errors[chosen], together)
        return float(np.median(ratios[chosen])), spread

    if instrument.sky.is_point_symmetric:
        zones = agreement.differing_zones(x, y, ratios, errors, 2 * speckle)
        return Agreement(ratio, sigmas, *median(slice(None), 2 * speckle), differing, zones)
    # Twins across the star still share some of their scatter, and the map shows how much.
    scatter = np.nan_to_num(sigmas - np.nanmean(sigmas))
    shared = max(0, (scatter * scatter[::-1, ::-1]).sum() / max((scatter**2).sum(), 1e-30))
    is_above = (y > 0) | ((y == 0) & (x > 0))
    sides = tuple(median(side, speckle) for side in (is_above, ~is_above))
    zones = agreement.differing_zones(x, y, ratios, errors, speckle, 360)
    whole = median(slice(None), (1 + shared) * speckle)
    return Agreement(ratio, sigmas, *whole, differing, zones, sides)


def compare_case(label: str, simulated: CaseResult, model: CaseResult) -> Comparison:
    """A simulated case's contrast and lifetime over the model's, with their sampling errors."""
    errors = relative_errors(simulated)
    contrast = _agreement(model, simulated.contrast, model.contrast, errors[0])
    lifetime = _agreement(model, simulated.lifetime, model.lifetime, errors[1])
    return Comparison(label, simulated, model, contrast, lifetime)
