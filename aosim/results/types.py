"""What a run returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aosim.arrays import Array
from aosim.scenario import derived
from aosim.scenario.schema import Scenario, Setup

#: Of the summary, the FITS files and the stream stores.
FORMAT = 1


def separations(setup: Setup) -> Array:
    """Each image row's or column's distance from the star, in λ/D."""
    reach = derived.reach(setup)
    return np.arange(-reach, reach + 1) / setup.science.sampling


def dark_hole(setup: Setup) -> Array:
    """True in the controlled region of a map, less the star's pixel."""
    distance = np.abs(separations(setup))
    ring = np.maximum(distance[:, None], distance)
    return (ring > 0) & (ring <= derived.order(setup) + 1e-9)


@dataclass(frozen=True, eq=False)
class CaseResult:
    """One case, over all its realizations. Maps are [n, m], with the star in the middle."""

    name: str
    settings: dict[str, Any]  #: the swept keys
    setup: Setup = field(repr=False)  #: all keys
    strehl: float
    warnings: tuple[str, ...]
    contrast: Array = field(repr=False)
    variance: Array = field(repr=False)  #: of one frame, in contrast²
    lifetime: Array = field(repr=False)  #: s
    lifetime_error: Array = field(repr=False)  #: s, one standard deviation
    frequency: Array = field(repr=False)  #: Hz
    psd: Array = field(repr=False)  #: [frequency, n, m], contrast² per Hz
    exposure: Array = field(repr=False)  #: s
    variance_of_mean: Array = field(repr=False)  #: [exposure, n, m], contrast²
    modes: Array = field(repr=False)  #: [mode, (m, n, p)]
    gains: Array = field(repr=False)  #: [mode], of the orthonormalised modes
    modal_frequency: Array = field(repr=False)  #: Hz
    open_loop_psd: Array = field(repr=False)  #: [modal frequency, mode] of cos + p sin, m² per Hz
    residual_psd: Array = field(repr=False)  #: the same after the mirror

    @property
    def median_contrast(self) -> float:
        """Over the controlled region, less the star's pixel."""
        return float(np.median(self.contrast[dark_hole(self.setup)]))

    @property
    def median_lifetime(self) -> float:
        """In seconds, over the controlled region less the star's pixel."""
        return float(np.median(self.lifetime[dark_hole(self.setup)]))


@dataclass(frozen=True, eq=False)
class Result:
    """A finished run."""

    scenario: Scenario = field(repr=False)
    cases: tuple[CaseResult, ...]
    device: str  #: "cpu" or "gpu"
    device_name: str
    frames_per_second: float  #: over all cases, from the end of the set-up to the last statistic
    stage_seconds: dict[str, float] = field(repr=False)  #: summed over threads; empty on a GPU
