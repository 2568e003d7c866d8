"""The planets that a case could detect, against separation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aosim.analysis.halo import Halo
from aosim.report.page import Section
from aosim.results import labels, plots
from aosim.results.planets import planet_throughput
from aosim.results.types import CaseResult
from aosim.scenario import derived
from aosim.support.arrays import Array
from aosim.support.figures import Curve, Plot, plot_figure


class Detection(NamedTuple):
    """The planets that a case could detect.

    Medians in rings, at 5σ, for the scenario's `sensitivity` keys.
    """

    separation: Array  #: λ/D
    contrast_5_sigma: Array
    photon_limit: Array
    time_to_detect_s: Array


def detection(case: CaseResult) -> Detection:
    """A case's limits against separation. It has no rings if the star's peak is unknown."""
    setup, wanted = case.stage, case.stage.sensitivity
    peak, kept = derived.star_peak(setup, case.strehl), planet_throughput(setup)
    kept[(kept < 1e-12) | np.isnan(case.contrast)] = np.nan
    light, detector = case.contrast, setup.detector
    if detector.exposure is not None:  # read noise counts like photons that are always there
        light = (
            light + (detector.read_noise * setup.science.sampling) ** 2 / detector.exposure / peak
        )
    if setup.science.spatial_filter:  # which hides the real halo beyond the controlled region
        kept[~derived.dark_hole(setup)] = np.nan
    halo = Halo(peak, light, case.lifetime, speckle_variance=case.variance)
    maps = (
        halo.detection_limit(wanted.exposure) / kept,
        Halo(peak, light, 0).detection_limit(wanted.exposure) / kept,
        halo.time_to_detect(wanted.planet_contrast * kept),
    )
    rings = [plots.ring_medians(setup, np.asarray(values)) for values in maps]
    return Detection(rings[0][0], *(medians for _, medians in rings))


def detection_sections(cases: Sequence[tuple[str, CaseResult]]) -> list[Section]:
    """The report's section on sensitivity, for the labelled cases that have any."""
    limits, times, rows = [], [], []
    for group, (label, case) in enumerate(cases):
        separation, limit, photons, seconds = detection(case)
        if not len(separation):
            continue
        limits += [
            Curve(label, separation, limit, group),
            Curve("", separation, photons, group, "dashed"),
        ]
        times.append(Curve(label, separation, seconds / 3600, group))
        wanted = case.stage.sensitivity
        faintest = f"{np.median(limit):.1e} in {labels.duration(wanted.exposure)}"
        time = f"{labels.duration(float(np.median(seconds)))} for {wanted.planet_contrast:g}"
        floor = f"{np.median(photons):.1e}" if photons.any() else "no noise"
        rows.append((label, faintest, floor, time))
    if not rows:
        return []
    figure = plot_figure(
        [
            Plot(plots.SEPARATION, "5σ contrast", limits, log_x=False),
            Plot(plots.SEPARATION, "Time to detect the planet (h)", times, log_x=False),
        ]
    )
    caption = (
        "The faintest planet that reaches 5σ in one (λ/D)², with the photon limit dashed, and the "
        "time that a given planet needs. The mean halo is taken as known, and so is any drift that "
        "is too slow for the run to show. The table has medians over the separations."
    )
    headings = "Case", "5σ contrast", "Photon limit", "Time to 5σ"
    return [Section("Sensitivity", caption, figure, headings, rows)]
