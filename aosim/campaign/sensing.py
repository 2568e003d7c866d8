"""Builds and calibrates the sensor that a case's keys describe."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from aosim.analysis.spectra import bin_variances, hann
from aosim.arrays import Array
from aosim.cache import cached
from aosim.campaign import stages
from aosim.campaign.stages import Realization
from aosim.control import transfer
from aosim.control.design import REAL_GAIN_MARGIN
from aosim.cpu.device import CPU
from aosim.loop.feedback import Feedback
from aosim.loop.stages import Sensor
from aosim.loop.timing import StageTimes
from aosim.optics import calibration
from aosim.optics.dither import Dither
from aosim.optics.entrance import Entrance
from aosim.optics.mirror import AnyMirror
from aosim.optics.pyramid import Pyramid
from aosim.optics.real_sensor import Calibration, RealSensor, SensorHead, SensorOptics
from aosim.optics.sensor import IdealSensor
from aosim.optics.shack_hartmann import ShackHartmann
from aosim.optics.whole_pupil import AnyPupil
from aosim.scenario import derived, instrument
from aosim.scenario.schema import Setup
from aosim.seeds import Stream

_ALIASING_FRAMES = 64
_RESIDUALS = 48  # around which the optical gains are measured
_RESIDUAL_SECONDS = 0.02  # between them


def build_head(setup: Setup, pupil: AnyPupil, threads: int = 1) -> SensorHead:
    sensor, device = setup.sensor, pupil.device
    assert sensor.subapertures is not None
    optics: SensorOptics
    if sensor.kind == "pyramid":
        shape = sensor.separation, sensor.modulation, sensor.modulation_points or 1
        optics = Pyramid(device, pupil.mask, sensor.subapertures, *shape)
    else:
        assert sensor.sampling is not None
        optics = ShackHartmann(
            device, pupil.mask, sensor.subapertures, sensor.pixels, sensor.sampling
        )
    return SensorHead(pupil, optics, sensor.wavelength, threads)


def _lag_frames(setup: Setup) -> int:
    """By which an integrator at its highest gain follows slow turbulence."""
    return math.ceil(1 / (REAL_GAIN_MARGIN * transfer.integrator_gain_limit(setup.loop.delay)))


def _typical_residuals(setup: Setup, mirror: AnyMirror) -> Array:
    """The fitting error and the lag error, on the training turbulence."""
    lag, grid = _lag_frames(setup), mirror.grid
    render = stages.build_atmosphere(setup, grid.pupil, Stream.TRAINING, range(1))
    entrance, residuals = Entrance(render, grid, 1, lag + 1, StageTimes()), []
    step = lag + 1 + derived.frames(setup, _RESIDUAL_SECONDS)
    for start in range(0, _RESIDUALS * step, step):
        frames = range(start, start + lag + 1)
        parts = entrance.block(frames, [frames]).parts(frames)
        residuals.append(parts[-1] - mirror.shape(mirror.coefficients(parts[0])))
    return np.concatenate(residuals)


def _through_filter(setup: Setup, mirror: AnyMirror, parts: Array) -> Array:
    """In place, if the sensor has one."""
    if setup.sensor.spatial_filter:
        mirror.grid.analyse(parts, vectors := CPU.empty(len(parts), mirror.grid.size))
        mirror.grid.low_pass(vectors, parts)
    return parts


def beyond_the_mirror(
    setup: Setup, known: Calibration, segments: int, threads: int
) -> tuple[float, Array]:
    """The variance [m²] of the turbulence that the mirror cannot make, and the variance in each
    [mode, frequency bin] of what the sensor takes it for: its aliasing."""
    mirror = stages.build_mirror(CPU, setup)
    pupil, window = mirror.grid.pupil, hann(_ALIASING_FRAMES)[:, None]
    head, fitting, spectrum = build_head(setup, pupil, threads), 0.0, np.zeros(())
    render = stages.build_atmosphere(setup, pupil, Stream.TRAINING, range(1))
    entrance = Entrance(render, mirror.grid, 1, len(window), StageTimes())
    for segment in range(segments):
        frames = range(4 * segment * len(window), (4 * segment + 1) * len(window))
        parts = entrance.block(frames, [frames]).parts(frames)[:, 0]
        rest = parts - mirror.shape(mirror.coefficients(parts))
        fitting += float(pupil.mean_square(rest).mean()) / segments
        slopes = head.slopes(head.images(_through_filter(setup, mirror, rest))) - known.reference
        seen = slopes @ known.reconstructor.T
        spectrum = spectrum + abs(np.fft.rfft(window * seen, axis=0)) ** 2 / segments
    return fitting, bin_variances(spectrum)


def calibrated(setup: Setup, factors: Mapping[str, Array] | None, threads: int) -> Calibration:
    """For the modes that `factors` make. It is done on the CPU, whatever runs the loop."""
    factors, sensor = factors or stages.basis_factors(setup), setup.sensor
    optics = sensor.model_dump(exclude={"gain", "beta", "read_noise", "optical_gain"})
    inputs = (
        optics,
        stages.mirror_inputs(setup),
        instrument.digest(*(factors[x] for x in sorted(factors))),
    )

    def measure(flat: Calibration | None) -> dict[str, Array]:
        mirror = stages.build_mirror(CPU, setup, factors)
        head = build_head(setup, mirror.grid.pupil, threads)

        def shapes(commands: Array) -> Array:
            return _through_filter(setup, mirror, mirror.shape(commands))

        with threadpool_limits(1, "blas"):
            if flat is None:
                return calibration.calibrate(head, shapes, mirror.modes)._asdict()
            residuals = _through_filter(setup, mirror, _typical_residuals(setup, mirror))
            return {"gains": calibration.optical_gains(flat, head, shapes, residuals)}

    flat = Calibration(
        **cached("interaction", inputs, lambda: measure(None), "Calibrating the sensor")
    )
    if not sensor.optical_gain:
        return flat
    sky = inputs, stages.sensing_inputs(setup)
    return flat.corrected(cached("optical-gains", sky, lambda: measure(flat))["gains"])


def build_sensor(
    setups: Sequence[Setup],
    mirror: AnyMirror,
    realizations: Sequence[Realization],
    known: Calibration | None = None,
    threads: int = 1,
) -> Sensor:
    """A real sensor needs its `known` calibration."""
    sensor, keys = setups[0].sensor, stages.noise_keys(Stream.PHOTON_NOISE, realizations)
    if known is None:
        noise = stages.of_each_loop(derived.noise_rms, setups, realizations)
        return IdealSensor(mirror, sensor.spatial_filter, noise, keys, sensor.gain)
    head = build_head(setups[0], mirror.grid.pupil, threads)
    photons = stages.of_each_loop(derived.photon_rate, setups, realizations) / setups[0].loop.rate
    return RealSensor(
        head, mirror, known, sensor.spatial_filter, photons, sensor.read_noise, keys, sensor.gain
    )


def build_feedback(
    setups: Sequence[Setup],
    mirror: AnyMirror,
    realizations: Sequence[Realization],
    known: Calibration | None,
    keeps_images: bool,
    threads: int = 1,
) -> Feedback:
    """The serial part for cases that share their sky, sensor and delay."""
    device, dither = mirror.grid.device, None
    if any(levels := [setup.mirror.dither for setup in setups]):
        dither = Dither(
            device, mirror.modes, levels, stages.noise_keys(Stream.DITHER, realizations)
        )
    sensor = build_sensor(setups, mirror, realizations, known, threads)
    loops = len(setups), len(realizations)
    return Feedback(device, sensor, mirror, loops, setups[0].loop.delay, dither, keeps_images)


def calibration_of(
    setup: Setup, factors: Mapping[str, Array] | None, threads: int
) -> Calibration | None:
    """The ideal sensor has none."""
    return None if setup.sensor.kind == "ideal" else calibrated(setup, factors, threads)
