"""The planets that a case could detect against separation, in the whole image or in each half."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from aosim.analysis.halo import Halo
from aosim.control.wiener import dark_signs
from aosim.results import plots
from aosim.results.types import CaseResult
from aosim.scenario.cases import instrument_of
from aosim.support.arrays import Array

_SIDES = {"dark": 1, "bright": -1}


class Detection(NamedTuple):
    """The 5σ limits of a case as medians in rings, for the scenario's `sensitivity` keys."""

    separation: Array  #: λ/D
    contrast_5_sigma: Array
    photon_limit: Array
    time_to_detect_s: Array


def detection(case: CaseResult) -> Detection:
    """A case's limits against separation. It has no rings if the star's peak is unknown."""
    instrument = instrument_of(case.setup)
    science = instrument.science
    wanted = case.setup.sensitivity
    peak = instrument.star_peak(case.strehl)

    throughput = science.planet_throughput(instrument.pupil)
    throughput[(throughput < 1e-12) | np.isnan(case.contrast)] = np.nan
    if science.spatial_filter:  # which hides the real halo beyond the controlled region
        throughput[~instrument.dark_hole()] = np.nan

    light = case.contrast
    if science.detector is not None:  # read noise counts like photons that are always there
        read_variance = (science.detector.read_noise * science.sampling) ** 2
        light = light + read_variance / science.detector.exposure / peak

    halo = Halo(peak, light, case.lifetime, speckle_variance=case.variance)
    maps = (
        halo.detection_limit(wanted.exposure) / throughput,
        Halo(peak, light, 0).detection_limit(wanted.exposure) / throughput,
        halo.time_to_detect(wanted.planet_contrast * throughput),
    )
    rings = [plots.ring_medians(case, np.asarray(values)) for values in maps]
    return Detection(rings[0][0], *(medians for _, medians in rings))


def halves(case: CaseResult) -> dict[str, CaseResult]:
    """The case with its "dark" and its "bright" half alone, if a controller darkens one."""
    instrument = instrument_of(case.setup)
    sides = [stage.controller.dark_side for stage in instrument.stages]
    directions = [side for side in sides if side is not None]
    if not directions:
        return {}
    axis = instrument.science.separations()
    signs = dark_signs(directions[-1], axis, axis[:, None])
    found = {}
    for name, sign in _SIDES.items():
        contrast = np.where(signs == sign, case.contrast, np.nan)
        if not np.isnan(contrast).all():
            found[name] = dataclasses.replace(case, contrast=contrast)
    return found


def with_halves(case: CaseResult) -> CaseResult:
    """The case with its `dark_half` and `bright_half` filled in."""
    found: dict[str, Any] = {}
    for name, half in halves(case).items():
        found[f"{name}_half"] = {
            "median_contrast": half.median_contrast,
            "median_lifetime_s": half.median_lifetime,
            "sensitivity": {key: x.tolist() for key, x in detection(half)._asdict().items()},
        }
    return dataclasses.replace(case, **found)
