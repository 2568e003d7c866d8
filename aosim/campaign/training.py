"""Designs each case's controller from open-loop data that the run itself never sees."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from aosim.analysis.analyzer import SPECTRUM_FRAMES
from aosim.analysis.spectra import StreamingSpectrum, bin_variances
from aosim.arrays import Array
from aosim.campaign import stages
from aosim.campaign.cache import cached
from aosim.control import design
from aosim.errors import InputError
from aosim.loop.timing import StageTimes
from aosim.optics.entrance import Entrance, chunk_frames
from aosim.optics.mirror import FourierMirror
from aosim.optics.sensor import IdealSensor
from aosim.scenario import derived
from aosim.scenario.schema import Setup


def open_loop_power(setup: Setup, mirror: FourierMirror) -> Array:
    """The variance [m²] that the sensor sees in each [mode, frequency bin], without noise."""
    frames = derived.frames(setup, setup.controller.training)
    air = stages.build_atmosphere(setup, mirror.grid.pupil, stages.Stream.TRAINING, 0)
    entrance = Entrance(air.render, mirror.grid, StageTimes())
    sensor = IdealSensor(mirror, setup.sensor.spatial_filter)
    spectrum = StreamingSpectrum(mirror.modes, frames, SPECTRUM_FRAMES)
    step = 4 * chunk_frames(setup.telescope.pixels)
    for start in range(0, frames, step):
        span = range(start, min(start + step, frames))
        kept = np.arange(span.start, span.stop if sensor.needs_pixels else 0)
        spectrum.add(sensor.see(entrance.block(span, kept)))
    # About zero, not about the mean: a wavefront that stands still needs correcting too.
    return bin_variances(spectrum.finish(0.0))


def design_controllers(
    setups: Sequence[Setup], mirror: FourierMirror, threads: int
) -> list[design.Design]:
    """A design for each of some cases that share their `sensing_inputs`."""
    # One thread measures, so cases that wait for the same spectra get them from one measurement.
    with ThreadPoolExecutor(1) as measuring, ThreadPoolExecutor(threads) as designing:
        spectra: dict[float, Array] = {}

        def measure(setup: Setup) -> Array:
            if (seconds := setup.controller.training) not in spectra:
                spectra[seconds] = open_loop_power(setup, mirror)
            return spectra[seconds]

        def design_one(setup: Setup) -> design.Design:
            controller, noise = setup.controller, derived.noise_rms(setup) ** 2
            if not derived.needs_training(setup):
                gain = 0.0 if controller.kind == "open" else float(controller.gain)
                return design.constant_integrator(mirror.modes, gain)
            inputs = stages.sensing_inputs(setup), controller, noise, setup.loop.delay
            arrays = cached(
                "controller",
                inputs,
                lambda: _optimise(setup, measuring.submit(measure, setup).result(), noise),
            )
            return design.Design(**arrays)

        return list(designing.map(design_one, setups))


def _optimise(setup: Setup, power: Array, noise: float) -> dict[str, Array]:
    controller, delay = setup.controller, setup.loop.delay
    if controller.kind == "integrator":
        result = design.design_integrator(power, noise, delay)
    else:
        assert controller.taps is not None
        gain = None if controller.gain == "optimal" else controller.gain
        result = design.design_predictor(power, noise, delay, controller.taps, gain)
    if unstable := int(np.isnan(result.gains).sum()):
        raise InputError(
            f"controller.gain: {controller.gain} makes the predictor unstable in {unstable} of "
            f'{len(power)} modes. Lower it, or use "optimal".'
        )
    return {name: array for name, array in result._asdict().items() if array is not None}
