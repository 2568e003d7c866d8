"""The planets that a case could detect against separation, in the whole image or in each half."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aosim.analysis.drift import Drift
from aosim.analysis.halo import Halo
from aosim.control.wiener import dark_signs
from aosim.results import labels, plots
from aosim.results.types import CaseResult
from aosim.results.values import relative_errors
from aosim.scenario.cases import case_spec, instrument_of
from aosim.scenario.instrument import Instrument
from aosim.support.arrays import Array

_SIDES = {"dark": 1, "bright": -1}
_SIGMAS = 5.0
_TIMES = 1e-9, 1e30  # s, between which a time to a detection is looked for


class Starlight(NamedTuple):
    """What the science arm alone decides, as maps [n, m]."""

    static: Array  #: the contrast that does not vary
    throughput: Array  #: of a planet's peak
    drift: Drift | None


def _falls_to(variance: Callable[[Array], Array], wanted: Array) -> Array:
    """The exposure [s] at which each pixel's `variance` has fallen to the `wanted` one."""
    low, high = np.multiply.outer(np.log(_TIMES), np.ones(wanted.shape))
    for _ in range(50):
        middle = (low + high) / 2
        is_short = variance(np.exp(middle)) > wanted
        low = np.where(is_short, middle, low)
        high = np.where(is_short, high, middle)
    return np.where(np.isnan(wanted + variance(high)), np.nan, np.exp(high))


def _curves(case: CaseResult, light: Starlight, is_run: bool) -> dict[str, Array]:
    """A case's limits as medians in rings. It has no rings if the star's peak is unknown."""
    spec = case_spec(case.setup)
    instrument = spec.instrument
    science = instrument.science
    wanted = spec.sensitivity
    peak = instrument.star_peak(case.strehl)
    is_blind = (light.throughput < 1e-12) | np.isnan(case.contrast)
    if science.spatial_filter:  # which hides the real halo beyond the controlled region
        is_blind |= ~instrument.dark_hole()
    throughput = np.where(is_blind, np.nan, light.throughput)

    background = case.contrast
    if science.detector is not None:  # read noise counts like photons that are always there
        read_variance = (science.detector.read_noise * science.sampling) ** 2
        background = background + read_variance / science.detector.exposure / peak
    halo = Halo(peak, background, case.lifetime, speckle_variance=case.variance)
    in_one_second = np.asarray(halo.variance(1.0))
    record = len(spec.analysed_frames) / instrument.stage.rate if is_run else 0.0
    shares = np.nan_to_num(relative_errors(case)[1], nan=1.0).clip(1e-3, None)
    cosines = 2 / (spec.realizations * shares**2)

    def variance(exposure: Array) -> Array:
        if light.drift is None:
            return in_one_second / exposure
        return in_one_second / exposure + light.drift.variance_of_mean(exposure, record, cosines)

    maps = {
        "contrast_5_sigma": _SIGMAS * np.sqrt(variance(np.array(wanted.exposure))) / throughput,
        "photon_limit": Halo(peak, background, 0).detection_limit(wanted.exposure) / throughput,
        "time_to_detect_s": _falls_to(
            variance, (wanted.planet_contrast * throughput / _SIGMAS) ** 2
        ),
    }
    rings = {name: plots.ring_medians(case, np.asarray(values)) for name, values in maps.items()}
    medians = {name: values for name, (_, values) in rings.items()}
    return {"separation": rings["contrast_5_sigma"][0], **medians}


def _assumptions(instrument: Instrument) -> str:
    """One sentence on what a case's limits assume."""
    aberrations = instrument.science.aberrations
    drift = "that nothing drifts, as no real instrument does (see aberrations.drifting)"
    if aberrations.drifting:
        drift = (
            f"a drift of {1e9 * aberrations.drifting:.3g} nm in "
            f"{labels.duration(aberrations.drift_time)}, none of which is taken out"
        )
    return f"These limits assume a steady sky, a mean image that is known exactly, and {drift}."


def _at_the_planet(case: CaseResult, curves: dict[str, Array]) -> dict[str, Any] | None:
    """A case's limits at the planet's separation, which is by default half the dark hole's."""
    radii = curves["separation"]
    if not len(radii):
        return None
    instrument = instrument_of(case.setup)
    separation = case.setup.sensitivity.separation
    if separation is None:
        separation = float(radii[abs(radii - instrument.hole_order / 2).argmin()])
    found: dict[str, Any] = {"assumes": _assumptions(instrument)}
    for name, values in curves.items():
        logarithms = np.log(values.clip(1e-300))
        value = np.exp(np.interp(separation, radii, logarithms, np.nan, np.nan))
        found[name] = float(value) if values.any() else 0.0
    return found | {"separation": separation}


def as_curves(saved: Mapping[str, Sequence[Any]] | None) -> dict[str, Array] | None:
    """The arrays of a `sensitivity` that was kept as lists."""
    return None if saved is None else {name: np.array(x, float) for name, x in saved.items()}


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
            limits = getattr(case, f"{name}_half") or {}
            found[name] = dataclasses.replace(
                case,
                contrast=contrast,
                sensitivity=as_curves(limits.get("sensitivity")),
                detection=limits.get("detection"),
            )
    return found


def with_sensitivity(case: CaseResult, light: Starlight, is_run: bool) -> CaseResult:
    """The case with its static light, its limits and any halves filled in."""
    found: dict[str, Any] = {"static_contrast": light.static, "throughput": light.throughput}
    found["sensitivity"] = _curves(case, light, is_run)
    found["detection"] = _at_the_planet(case, found["sensitivity"])
    for name, half in halves(case).items():
        curves = _curves(half, light, is_run)
        found[f"{name}_half"] = {
            "median_contrast": half.median_contrast,
            "median_lifetime_s": half.median_lifetime,
            "sensitivity": {key: x.tolist() for key, x in curves.items()},
            "detection": _at_the_planet(half, curves),
        }
    return dataclasses.replace(case, **found)
