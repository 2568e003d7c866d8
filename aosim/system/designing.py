"""Designs each case's controller from open-loop data that the run itself never sees.

This is always done on the CPU: the search makes discrete choices, which another device's rounding
would change.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aosim.control.design import Design
from aosim.control.wiener import Aim
from aosim.optics.sensors.real import Calibration
from aosim.scenario.instrument import Instrument
from aosim.scenario.kinds.controllers import WienerSpec
from aosim.support.arrays import Array
from aosim.support.cache import cached
from aosim.support.cores import Cores
from aosim.system import calibrating, open_loop, sensors
from aosim.system.atmosphere import TrainingSky

_ALIASING_SEGMENTS = 6


@dataclass
class _Measurements:
    """The measurements of the training sky that the cases of a batch share."""

    make_sky: Callable[[Instrument], TrainingSky]
    calibration: Calibration | None
    threads: int
    #: It has one thread, so cases that wait for the same spectra get them from one measurement.
    executor: Executor
    _found: dict[object, Any] = field(default_factory=dict)

    @functools.cached_property
    def cores(self) -> Cores:
        return Cores(self.threads)

    def once(self, key: object, measure: Callable[[], Any]) -> Any:
        def first_time() -> Any:
            if key not in self._found:
                self._found[key] = measure()
            return self._found[key]

        return self.executor.submit(first_time).result()


class _TrainingSpectra:
    """The `OpenLoopSpectra` of one case, which are measured when a design asks for them."""

    def __init__(self, instrument: Instrument, shared: _Measurements) -> None:
        self._instrument = instrument
        self._shared = shared
        self._controller = instrument.stage.controller
        self._frames = instrument.stage.frames(self._controller.training)
        self._sky = shared.make_sky(instrument)

    def _noise(self) -> Array:
        """The variance [mode] in m². Aliasing counts as white, at its level near the bandwidth."""
        calibration = self._shared.calibration
        noise = sensors.modal_noise(self._instrument, calibration)
        if calibration is None:
            return noise

        def measure() -> Array:
            segments = calibrating.open_loop_segments(
                self._instrument, self._sky, calibration, _ALIASING_SEGMENTS, self._shared.threads
            )
            return calibrating.aliased_power(list(segments))

        aliased = self._shared.once("aliasing", measure)
        bins = aliased.shape[1] - 1
        return noise + bins * aliased[:, bins // 10 : bins // 2].mean(axis=1)

    def _measured(self, key: object, measure: Callable[..., Any], *arguments: Any) -> Any:
        def work() -> Any:
            return measure(self._instrument, self._sky, self._frames, *arguments, shared.cores)

        shared = self._shared
        return shared.once((measure, self._frames, key), work)

    def of_modes(self) -> tuple[Array, float]:
        noise = self._noise()
        power = self._measured(None, open_loop.modal_power)
        if self._shared.calibration is None:
            return power, self._instrument.noise_rms() ** 2
        # Each mode has its own noise, so each is taken in the unit that makes its noise 1.
        return power / np.maximum(noise, 1e-6 * noise.max())[:, None], 1.0

    def of_waves(self) -> tuple[Array, Array | float]:
        assert isinstance(self._controller, WienerSpec)
        noise = self._noise()
        power, wave_noise = self._measured(noise.tobytes(), open_loop.wave_power, noise)
        order = self._instrument.stage.mirror.order
        return self._controller.over_tolerances(power, order), wave_noise

    def aim(self) -> Aim | None:
        dark_side = self._controller.dark_side
        if dark_side is None or not self._instrument.heights_matter:
            return None
        key = dark_side, tuple(self._instrument.beams())
        return self._measured(key, open_loop.dark_side_aim, dark_side)


def _design(instrument: Instrument, shared: _Measurements) -> Design:
    controller = instrument.stage.controller
    trained = instrument.in_training()

    def train() -> dict[str, Array]:
        found = controller.trained_design(trained.plant(), _TrainingSpectra(trained, shared))
        return {name: values for name, values in found._asdict().items() if values is not None}

    if controller.needs_training:
        design = Design(**cached("controller", trained, train))
    else:
        design = controller.given_design(trained.plant())
    controller.require_stable(design, instrument.plant())
    return design


def designs_for(
    instruments: Sequence[Instrument],
    make_sky: Callable[[Instrument], TrainingSky],
    calibration: Calibration | None,
    threads: int,
) -> list[Design]:
    """A design for the last stage of each of some instruments that can share a batch."""
    with ThreadPoolExecutor(1) as measuring, ThreadPoolExecutor(threads) as designing:
        shared = _Measurements(make_sky, calibration, threads, measuring)
        return list(designing.map(lambda instrument: _design(instrument, shared), instruments))
