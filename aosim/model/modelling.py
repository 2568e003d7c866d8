"""Works out the model for cases that share their turbulence, pupil and image."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np

from aosim.model import budget, case_model, correlation, stage_model
from aosim.model.field import FieldModel
from aosim.model.points import Points, choose_points
from aosim.model.views import FieldSpectra, View
from aosim.optics.fourier import mode_table
from aosim.results.types import CaseResult
from aosim.scenario import band, derived, sky
from aosim.scenario.schema import Case, Setup
from aosim.support.arrays import Array
from aosim.system.atmosphere import lines

_CHUNK_VALUES = 1 << 19  # points times bins that a thread works on at once


def _views(setup: Setup) -> tuple[View, ...]:
    """The last sensor's first."""
    sensors = (budget.sensor_view(setup, stage) for stage in (setup, setup.first_stage))
    return tuple(dict.fromkeys([*sensors, budget.camera_view(setup)]))


def _order(setup: Setup) -> int:
    return max(derived.order(setup), derived.order(setup.first_stage))


def _axis(setup: Setup) -> Array:
    """Of the image [λ/D], out to where the bluest colour looks."""
    reach = math.ceil(derived.reach(setup) * band.colours(setup)[0].ratio)
    return np.arange(-reach, reach + 1) / setup.science.sampling


def field_inputs(setup: Setup) -> tuple[object, ...]:
    """All that the points and their open-loop spectra depend on."""
    science, telescope = setup.science, setup.telescope
    air = tuple(sky.winds(setup)), setup.atmosphere.outer_scale, setup.loop.rate, _views(setup)
    image = (
        _order(setup),
        derived.rate_ratio(setup),
        _axis(setup)[-1],
        science.sampling,
        science.spatial_filter,
    )
    return air, telescope.diameter, telescope.obscuration, telescope.vibrations, image, setup.model


def build_points(setup: Setup) -> Points:
    """The points of a case's image that the model works out."""
    beyond, is_symmetric = not setup.science.spatial_filter, sky.is_point_symmetric(setup)
    return choose_points(_order(setup), _axis(setup), beyond, setup.model.modes, is_symmetric)


def build_field_model(setup: Setup) -> FieldModel:
    """The model of a case's open-loop field."""
    air = sky.winds(setup), setup.atmosphere.outer_scale
    pupil = setup.telescope.diameter, setup.telescope.obscuration
    farthest = math.sqrt(2) * max(_order(setup), _axis(setup)[-1])
    return FieldModel(
        *air,
        *pupil,
        setup.loop.rate,
        farthest,
        lines(setup),
        _views(setup),
        derived.rate_ratio(setup),
    )


def _chunks(start: int, stop: int, values_per_point: int) -> list[slice]:
    size = max(1, _CHUNK_VALUES // values_per_point)
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def _of_every_mode(
    model: FieldModel, setup: Setup, convert: Callable[[FieldSpectra], Array], workers: Executor
) -> Array:
    """Something of the spectra of all the controlled frequencies, even those not asked for."""
    every = mode_table(derived.order(setup))[::2, :2].astype(float)
    chunks = _chunks(0, len(every), model.values_per_point)
    return np.concatenate(list(workers.map(lambda x: convert(model.spectra(every[x])), chunks)))


def _correlated_spectra(model: FieldModel, setup: Setup, workers: Executor) -> Array:
    every = mode_table(derived.order(setup))[::2, :2].astype(float)
    covariances = workers.submit(correlation.wave_covariances, model, every)
    spectra = _of_every_mode(
        model, setup, lambda x: stage_model.modal_psd(x, model.bins, model.rate, False), workers
    )
    return correlation.mix_spectra(covariances.result(), spectra)


def model_cases(
    cases: Sequence[Case],
    model: FieldModel,
    points: Points,
    monte_carlo: bool,
    threads: int,
    advance: Callable[[int], None],
) -> list[CaseResult]:
    """The model's result for each of some cases that share their field.

    `advance` is told of points done, over all the cases.
    """
    first, mixed, waves = cases[0].stage, None, None
    longest = max(len(derived.analysed_frames(case.stage)) for case in cases)
    values = max(model.values_per_point, monte_carlo * longest // 4)

    def work(chunk: slice) -> int:
        field = model.cross_spectra(points.positions[chunk])
        own = mixed[chunk] if mixed is not None and chunk.start < points.modes else None
        for each in models:
            each.add(chunk, field, own)
        return (chunk.stop - chunk.start) * len(cases)

    workers = ThreadPoolExecutor(threads)
    try:
        if monte_carlo and first.model.spatial_correlation:
            mixed = _correlated_spectra(model, first, workers)[stage_model.among_all(first, points)]
        if any(stage_model.is_tolerant(case.stage) for case in cases):
            waves = _of_every_mode(
                model,
                first,
                lambda x: stage_model.wave_power(x, stage_model.design_bins(model.bins)),
                workers,
            )
        models = [case_model.CaseModel(case, model, points, monte_carlo, waves) for case in cases]
        for span in (0, points.modes), (points.modes, len(points.positions)):
            for done in workers.map(work, _chunks(*span, values)):
                advance(done)
    finally:
        workers.shutdown(cancel_futures=True)
    return [models.pop(0).finish() for _ in cases]
