"""Designs each case's controller from open-loop data that the run itself never sees.

This is always done on the CPU: the search makes discrete choices, which another device's rounding
would change.
"""

import functools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from aosim.analysis.analyzer import SPECTRUM_FRAMES
from aosim.analysis.spectra import StreamingSpectrum, bin_variances
from aosim.arrays import Array
from aosim.cache import cached
from aosim.control import design
from aosim.cpu.device import CPU
from aosim.loop.stages import Turbulence
from aosim.optics.mirrors.fourier_mirror import FourierMirror
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.sensors.ideal import IdealSensor
from aosim.optics.sensors.real import Calibration
from aosim.scenario import derived
from aosim.scenario.schema import Setup
from aosim.seeds import Stream, stream_keys
from aosim.system import sensors
from aosim.system.atmosphere import TrainingSky
from aosim.system.calibrating import beyond_the_mirror
from aosim.system.controllers import (
    design_from,
    given_design,
    over_tolerances,
    photon_level,
    require_stable,
)
from aosim.system.mirrors import build_mirror
from aosim.system.sensors import sensing_inputs

_ALIASING_SEGMENTS = 6


def _open_loop(
    sky: TrainingSky, mirror: DeformableMirror, frames: int, pixels: bool
) -> Iterator[Turbulence]:
    step = 4 * CPU.chunk_frames(mirror.grid.pupil.pixels**2)
    entrance = sky(mirror.grid, step)
    for start in range(0, frames, step):
        span = range(start, min(start + step, frames))
        yield entrance.block(span, [span] * pixels)


def open_loop_power(setup: Setup, sky: TrainingSky) -> Array:
    """The variance [m²] that an ideal sensor sees in each [mode, frequency bin], without noise.

    A real one would saturate with the loop open.
    """
    mirror = build_mirror(CPU, setup)
    frames = derived.frames(setup, setup.controller.training)
    sensor = IdealSensor(
        mirror, setup.sensor.spatial_filter, np.zeros((1, 1)), np.zeros((1, 2)), [1]
    )
    spectrum = StreamingSpectrum(CPU, mirror.modes, frames, SPECTRUM_FRAMES)
    for turbulence in _open_loop(sky, mirror, frames, sensor.needs_pixels):
        spectrum.add(sensor.see(turbulence)[:, 0])
    # About zero, not about the mean: a wavefront that stands still needs correcting too.
    return bin_variances(spectrum.finish(0.0))


def wave_power(setup: Setup, sky: TrainingSky) -> Array:
    """The turbulence's two-sided spectra [spatial frequency, bin] in m², as estimated from what the
    sensor would record with the loop open: means of two frames, with the star's photon noise."""
    mirror = build_mirror(CPU, setup)
    frames = derived.frames(setup, setup.controller.training)
    assert isinstance(mirror, FourierMirror)
    keys, noise = stream_keys(setup.seed, [(int(Stream.TRAINING_NOISE),)]), derived.noise_rms(setup)

    hop, last = SPECTRUM_FRAMES // 2, None
    segments = max(1, frames // hop - 1)
    used = min(frames, (segments + 1) * hop)
    spectrum = StreamingSpectrum(CPU, mirror.modes // 2, used, SPECTRUM_FRAMES, dtype=np.complex64)
    for turbulence in _open_loop(sky, mirror, used, pixels=False):
        # The measured modes of a wavefront have that wavefront's own Fourier vector.
        now, span = turbulence.fourier[:, 0], turbulence.frames
        vectors = (now + np.concatenate([now[:1] if last is None else last, now[:-1]])) / 2
        last = now[-1:]
        if noise:
            deviates = CPU.normal_table(keys, span.start, 0, len(span), mirror.modes)[0]
            vectors += mirror.fourier(np.float32(noise) * deviates)
        named = mirror.grid.named_modes(vectors)
        spectrum.add(np.complex64(0.5 + 0.5j) * (named[:, ::2] - np.complex64(1j) * named[:, 1::2]))

    from aosim.control import spectra  # slow to import, and most runs have no use for it

    measured = np.ascontiguousarray(spectrum.finish().T) / SPECTRUM_FRAMES
    return spectra.without_sensor(measured, noise**2, segments, max(1, SPECTRUM_FRAMES / frames))


def designs_for(
    setups: Sequence[Setup], sky: TrainingSky, calibration: Calibration | None, threads: int
) -> list[design.Design]:
    """A design for each of some cases that share their `sensing_inputs`, and any `calibration`."""
    # One thread measures, so cases that wait for the same spectra get them from one measurement.
    with ThreadPoolExecutor(1) as measuring, ThreadPoolExecutor(threads) as designing:
        measured: dict[object, Array] = {}

        def measure(setup: Setup) -> Array:
            is_wiener = setup.controller.kind == "wiener"
            key = setup.controller.training, derived.noise_rms(setup) if is_wiener else None
            if key not in measured:
                measured[key] = (wave_power if is_wiener else open_loop_power)(setup, sky)
            return measured[key]

        @functools.cache
        def measure_aliasing() -> Array:
            assert calibration is not None
            return beyond_the_mirror(setups[0], sky, calibration, _ALIASING_SEGMENTS, threads)[1]

        def design_one(setup: Setup) -> design.Design:
            def optimise() -> dict[str, Array]:
                power = measuring.submit(measure, setup).result()
                if setup.controller.kind == "wiener":
                    power = over_tolerances(setup, power)
                if calibration is not None:
                    aliased = measuring.submit(measure_aliasing).result()
                    return _arrays(_for_real_sensor(setup, power, calibration, aliased))
                return _arrays(design_from(setup, power))

            if derived.needs_training(setup):
                noise = derived.noise_rms(setup), derived.photon_rate(setup), photon_level(setup)
                inputs = sensing_inputs(setup), setup.controller, noise, derived.lag(setup)
                result = design.Design(**cached("controller", inputs, optimise))
            else:
                result = given_design(setup)
            require_stable(setup, result)
            return result

        return list(designing.map(design_one, setups))


def _arrays(result: design.Design) -> dict[str, Array]:
    return {name: array for name, array in result._asdict().items() if array is not None}


def _for_real_sensor(
    setup: Setup, power: Array, calibration: Calibration, aliased: Array
) -> design.Design:
    """Each mode has its own noise, so each is taken in the unit that makes its noise 1.

    Aliasing counts as white noise, at the level that it has around the loop's bandwidth.
    """
    noise, bins = sensors.modal_noise(setup, calibration), aliased.shape[1] - 1
    noise = noise + bins * aliased[:, bins // 10 : bins // 2].mean(axis=1)
    power = power / np.maximum(noise, 1e-6 * noise.max())[:, None]
    return design_from(setup, power, 1.0, design.REAL_GAIN_MARGIN)
