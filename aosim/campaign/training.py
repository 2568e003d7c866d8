"""Designs each case's controller from open-loop data that the run itself never sees.

This is always done on the CPU: the search makes discrete choices, which another device's rounding
would change.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from aosim.analysis.analyzer import SPECTRUM_FRAMES
from aosim.analysis.spectra import StreamingSpectrum, bin_variances
from aosim.arrays import Array
from aosim.campaign import stages
from aosim.campaign.cache import cached
from aosim.control import design
from aosim.cpu.device import CPU
from aosim.errors import InputError
from aosim.loop.timing import StageTimes
from aosim.optics.entrance import Entrance
from aosim.scenario import derived
from aosim.scenario.schema import Setup
from aosim.seeds import Stream


def open_loop_power(setup: Setup) -> Array:
    """The variance [m²] that the sensor sees in each [mode, frequency bin], without noise."""
    frames, mirror = (
        derived.frames(setup, setup.controller.training),
        stages.build_mirror(CPU, setup),
    )
    air = stages.build_atmosphere(setup, mirror.grid.pupil, Stream.TRAINING, range(1))
    step = 4 * CPU.chunk_frames(setup.telescope.pixels**2)
    entrance = Entrance(air.render, mirror.grid, 1, step, StageTimes())
    sensor = stages.build_sensor([setup], mirror, [stages.Realization(setup, 0)])
    spectrum = StreamingSpectrum(CPU, mirror.modes, frames, SPECTRUM_FRAMES)
    for start in range(0, frames, step):
        span = range(start, min(start + step, frames))
        spectrum.add(sensor.see(entrance.block(span, [span] * sensor.needs_pixels))[:, 0])
    # About zero, not about the mean: a wavefront that stands still needs correcting too.
    return bin_variances(spectrum.finish(0.0))


def design_controllers(setups: Sequence[Setup], threads: int) -> list[design.Design]:
    """A design for each of some cases that share their `sensing_inputs`."""
    # One thread measures, so cases that wait for the same spectra get them from one measurement.
    with ThreadPoolExecutor(1) as measuring, ThreadPoolExecutor(threads) as designing:
        spectra: dict[float, Array] = {}

        def measure(setup: Setup) -> Array:
            if (seconds := setup.controller.training) not in spectra:
                spectra[seconds] = open_loop_power(setup)
            return spectra[seconds]

        def design_one(setup: Setup) -> design.Design:
            controller, noise = setup.controller, derived.noise_rms(setup) ** 2
            if not derived.needs_training(setup):
                return _given_integrator(setup, derived.modes(setup))
            inputs = stages.sensing_inputs(setup), controller, noise, setup.loop.delay

            def optimise() -> dict[str, Array]:
                return design_from(setup, measuring.submit(measure, setup).result())._asdict()

            return design.Design(**cached("controller", inputs, optimise))

        return list(designing.map(design_one, setups))


def _given_integrator(setup: Setup, modes: int) -> design.Design:
    controller = setup.controller
    return design.constant_integrator(
        modes, 0.0 if controller.kind == "open" else float(controller.gain)
    )


def design_from(setup: Setup, power: Array) -> design.Design:
    """A case's controller for modes with the open-loop variances `power` [mode, bin], in m²."""
    controller, delay, noise = setup.controller, setup.loop.delay, derived.noise_rms(setup) ** 2
    if not derived.needs_training(setup):
        return _given_integrator(setup, len(power))
    if controller.kind == "integrator":
        result = design.design_integrator(power, noise, delay)
    else:
        assert controller.taps is not None
        gain = None if controller.gain == "optimal" else controller.gain
        result = design.design_predictor(power, noise, delay, controller.taps, gain)
    if unstable := int(np.isnan(result.gains).sum()):
        raise InputError(
            f"controller.gain: {controller.gain} makes the predictor unstable in at least "
            f'{unstable} of its modes. Lower it, or use "optimal".'
        )
    return result
