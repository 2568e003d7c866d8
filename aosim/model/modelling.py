"""Works out the model for cases that share their turbulence, pupil and image."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np

from aosim.model import budget, correlation, stage_model
from aosim.model.case_model import CaseModel
from aosim.model.field import FieldModel
from aosim.model.points import Points, choose_points
from aosim.model.views import FieldSpectra, View
from aosim.optics.fourier import mode_table
from aosim.results.types import CaseResult
from aosim.scenario.cases import CaseSpec, case_spec
from aosim.scenario.instrument import Instrument
from aosim.scenario.schema import Case
from aosim.support.arrays import Array

_CHUNK_VALUES = 1 << 19  # points times bins that a thread works on at once


def _views(instrument: Instrument) -> tuple[View, ...]:
    """The different views that its sensors and its camera have, from the last sensor's on."""
    sensors = [budget.sensor_view(each) for each in reversed(instrument.by_stage())]
    return tuple(dict.fromkeys([*sensors, budget.camera_view(instrument)]))


def _highest_order(instrument: Instrument) -> int:
    return max(stage.mirror.order for stage in instrument.stages)


def _axis(instrument: Instrument) -> Array:
    """The image's axis [λ/D], out to where the bluest colour looks."""
    science = instrument.science
    reach = math.ceil(science.reach * science.colours()[0].ratio)
    return np.arange(-reach, reach + 1) / science.sampling


def _field_arguments(instrument: Instrument) -> tuple[Any, ...]:
    return (
        instrument.layers(),
        instrument.sky.outer_scale,
        instrument.diameter,
        instrument.pupil.obscuration,
        instrument.stage.rate,
        math.sqrt(2) * max(_highest_order(instrument), _axis(instrument)[-1]),
        instrument.sky.vibrations,
        _views(instrument),
        instrument.rate_ratio,
    )


def _point_arguments(case: CaseSpec) -> tuple[Any, ...]:
    instrument = case.instrument
    return (
        _highest_order(instrument),
        tuple(_axis(instrument)),
        not instrument.science.spatial_filter,
        case.model.modes,
        instrument.sky.is_point_symmetric,
    )


def shared_part(case: CaseSpec) -> object:
    """A value that is equal for cases which can share their points and open-loop spectra."""
    instrument = case.instrument
    modes = instrument.stage.mirror.order, case.model
    return _field_arguments(instrument), _point_arguments(case), modes


def build_points(case: CaseSpec) -> Points:
    """The points of a case's image that the model works out."""
    order, axis, *others = _point_arguments(case)
    return choose_points(order, np.array(axis), *others)


def build_field_model(instrument: Instrument) -> FieldModel:
    """The model of an instrument's open-loop field."""
    return FieldModel(*_field_arguments(instrument))


def _chunks(start: int, stop: int, values_per_point: int) -> list[slice]:
    size = max(1, _CHUNK_VALUES // values_per_point)
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def _every_frequency(order: int) -> Array:
    return mode_table(order)[::2, :2].astype(float)


def _of_every_mode(
    model: FieldModel, order: int, convert: Callable[[FieldSpectra], Array], workers: Executor
) -> Array:
    """What `convert` makes of the spectra of all frequencies up to `order`, asked for or not."""
    every = _every_frequency(order)
    chunks = _chunks(0, len(every), model.values_per_point)
    return np.concatenate(list(workers.map(lambda x: convert(model.spectra(every[x])), chunks)))


def _correlated_spectra(model: FieldModel, order: int, workers: Executor) -> Array:
    """The PSD [frequency, bin] of each mode, once the paper's recipe has correlated them."""

    def psd(field: FieldSpectra) -> Array:
        return stage_model.modal_psd(field, model.bins, model.rate, with_still=False)

    covariances = workers.submit(correlation.wave_covariances, model, _every_frequency(order))
    spectra = _of_every_mode(model, order, psd, workers)
    return correlation.mix_spectra(covariances.result(), spectra)


def model_cases(
    cases: Sequence[Case],
    real: Mapping[str, Instrument],
    model: FieldModel,
    points: Points,
    monte_carlo: bool,
    threads: int,
    advance: Callable[[int], None],
) -> list[CaseResult]:
    """The model's result for each of some cases that share their field.

    The `real` instruments that they stand for are by their names. `advance` is told of points
    done, over all the cases.
    """
    specs = [case_spec(case.setup) for case in cases]
    order = specs[0].instrument.stage.mirror.order
    values_per_point = model.values_per_point
    if monte_carlo:
        longest = max(len(spec.analysed_frames) for spec in specs)
        values_per_point = max(values_per_point, longest // 4)
    mixed = None
    every_wave = None

    def wave_power(field: FieldSpectra) -> Array:
        return stage_model.wave_power(field, stage_model.design_bins(model.bins))

    def work(chunk: slice) -> int:
        field = model.cross_spectra(points.positions[chunk])
        psd = mixed[chunk] if mixed is not None and chunk.start < points.modes else None
        for each in models:
            each.add(chunk, field, psd)
        return (chunk.stop - chunk.start) * len(cases)

    workers = ThreadPoolExecutor(threads)
    try:
        if monte_carlo and specs[0].model.spatial_correlation:
            mixed = _correlated_spectra(model, order, workers)[stage_model.among_all(order, points)]
        if any(spec.instrument.stage.controller.is_tolerant for spec in specs):
            every_wave = _of_every_mode(model, order, wave_power, workers)
        models = [
            CaseModel(case, real[case.name], model, points, monte_carlo, every_wave)
            for case in cases
        ]
        for span in (0, points.modes), (points.modes, len(points.positions)):
            for done in workers.map(work, _chunks(*span, values_per_point)):
                advance(done)
    finally:
        workers.shutdown(cancel_futures=True)
    return [models.pop(0).finish() for _ in cases]
