"""Estimates of time from a scenario's keys alone, which `benchmarks/estimates.py` holds to a factor
of 2.

Each term counts the work of one stage, times what that work takes on one core of the machine in
docs/performance.md. All are in seconds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from aosim.loop.delay import split_delay
from aosim.scenario.cases import CaseSpec
from aosim.scenario.instrument import Instrument
from aosim.system.atmosphere import wavefronts

_PRODUCT = 2.2e-11  # for a multiply-add, in a matrix product that stays in the cache
_BYTE = 2.7e-11  # for a byte of a matrix that the loop reads in every step
_PASS = 4e-10  # for a pixel, in one pass over an image
_CALL = 2.5e-6  # for a call of a kernel from Python
_LAUNCH = (
    3e-5  # of the host's time, for one launch on a GPU. It is rough, since none has been timed.
)


class FrameSeconds(NamedTuple):
    """The time of one core for one frame."""

    sky: float  #: which the cases of a batch share
    loop: float  #: which is serial
    image: float


def _stride(instrument: Instrument) -> int:
    return int(split_delay(instrument.stage.lag.delay)[0])


def _sky(instrument: Instrument, with_camera: bool = True) -> float:
    views = len(wavefronts([instrument], with_camera)[0])
    screens = sum(1 if x.decorrelation_time == math.inf else 7 for x in instrument.sky.layers)
    area = instrument.pupil.pixels**2
    return views * area * _PASS * (0.9 * screens + 4) + 2 * _CALL


def _loop(case: CaseSpec) -> float:
    instrument = case.instrument
    stage = instrument.stage
    sensor = stage.sensor
    area = instrument.pupil.pixels**2
    modes = instrument.modes
    stride = _stride(instrument)
    total = stage.controller.may_learn * modes * 200 * _PASS
    if stage.mirror.has_fourier_modes:
        share = 0.25 if stage.mirror.is_folded(instrument.pupil) else 1
        total += 3.5 * share * modes**2 * _BYTE / stride + modes * 40 * _PASS
        if stage.has_real_sensor:
            total += 4 * share * modes * area * _BYTE / stride
        elif not sensor.spatial_filter:
            total += share * modes * area * _PRODUCT
    else:
        size = 1.5 if stage.has_real_sensor and not instrument.is_exact else 4
        total += size * modes * stage.mirror.actuators**2 * _BYTE / stride + 2 * area * _PASS
        total += 10 * _CALL / stride
        if not stage.has_real_sensor:
            total += 4 * modes * stage.mirror.actuators**2 * _BYTE / stride + 15 * area * _PASS
            total += 15 * _CALL / stride
    if stage.has_real_sensor:
        total += (
            sensor.products(instrument.pupil, case.may_skip_sensor_image) * _PRODUCT
            + 20 * _CALL / stride
        )
        size = 4 if instrument.is_exact else 1
        total += size * modes * sensor.signals(instrument.pupil) * _BYTE / stride
        total += sensor.counts_photons * sensor.side(instrument.pupil) ** 2 * 20 * _PASS
        total += sensor.spatial_filter * 10 * area * _PASS
    return total


def _image(case: CaseSpec) -> float:
    instrument = case.instrument
    science = instrument.science
    pixels = instrument.pupil.pixels
    one = pixels**2 * (4 * _PASS + 2 * science.side * _PRODUCT)
    if not science.has_plain_image(instrument.pupil):
        one += pixels**2 * science.coronagraph.passes * _PASS
    cameras = len(science.colours()) * (1 if science.detector is None else 5)
    series = science.side**2 + 2 * instrument.stage.mirror.fourier_modes
    total = cameras * one + 20 * series * _PASS + 3 * _CALL
    if case.record.open_loop or case.record.residual:
        total += instrument.modes * pixels**2 / 4 * _PRODUCT
    return total


def frame_seconds(case: CaseSpec) -> FrameSeconds:
    """The time of one core for a frame of one loop."""
    instrument = case.instrument
    sky = _sky(instrument)
    if instrument.upstream is not None:
        sky += _loop(case.with_instrument(instrument.upstream)) / instrument.rate_ratio
    return FrameSeconds(sky, _loop(case), _image(case))


def batch_seconds(cases: Sequence[CaseSpec], runs: int) -> tuple[float, float]:
    """The time of all cores together for a task, and that of its slowest thread."""
    frames = [frame_seconds(case) for case in cases]
    loop = sum(x.loop for x in frames)
    images = [x.image for x in frames]
    count = runs * cases[0].frames
    return count * (frames[0].sky + loop + sum(images)), count * max(frames[0].sky, loop, *images)


def set_up_seconds(instrument: Instrument) -> float:
    """The time to make the modes, calibrate and design, which the cache then saves."""
    total = 0.0
    for each in instrument.by_stage():
        stage = each.stage
        area = each.pupil.pixels**2
        if stage.mirror.has_fourier_modes:
            total += (
                (0.4 if stage.mirror.is_folded(each.pupil) else 6) * each.modes**2 * area * _PRODUCT
            )
        else:
            total += 25 * stage.mirror.actuators**6 * _PRODUCT
        if stage.has_real_sensor:
            total += (
                2
                * each.modes
                * (stage.sensor.products(each.pupil, False) * _PRODUCT + 20 * area * _PASS)
            )
            total += 10 * each.modes**2 * stage.sensor.signals(each.pupil) * _PRODUCT
        if stage.controller.needs_training:
            frames = stage.frames(stage.controller.training or 0)
            total += frames * (_sky(each, False) + each.modes * 100 * _PASS) + each.modes * 1e-3
    return total


def host_seconds(instrument: Instrument, is_stepped: bool = False) -> float:
    """The host's share of one frame on a GPU, whatever the number of loops in the batch.

    If the loop `is_stepped` by its caller, each step is one frame.
    """
    total = 0.0
    for each in instrument.by_stage():
        launches = 5 if each.stage.is_ideal else 18
        stride = 1 if is_stepped and each is instrument else _stride(each)
        total += launches * _LAUNCH / stride * each.stage.rate / instrument.stage.rate
    return total
