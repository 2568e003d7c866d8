"""Builds and calibrates the sensor that a case's keys describe."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from aosim.analysis.spectra import StreamingSpectrum, bin_variances
from aosim.arrays import Array
from aosim.cache import cached
from aosim.control import transfer
from aosim.control.design import REAL_GAIN_MARGIN
from aosim.cpu.device import CPU
from aosim.loop.stages import Sensor
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.pupil import Pupil
from aosim.optics.sensors import calibration
from aosim.optics.sensors.ideal import IdealSensor
from aosim.optics.sensors.real import Calibration, RealSensor, SensorHead, SensorNoise
from aosim.scenario import derived, kinds, pupils, sky
from aosim.scenario.schema import Setup
from aosim.seeds import Stream
from aosim.system.atmosphere import training_entrance
from aosim.system.mirrors import basis_factors, build_mirror, mirror_inputs
from aosim.system.realizations import Realization, noise_keys, of_each_loop

_ALIASING_FRAMES = 64
_RESIDUALS = 48  # around which the optical gains are measured
_RESIDUAL_SECONDS = 0.02  # between them


def build_head(setup: Setup, pupil: Pupil, threads: int = 1) -> SensorHead:
    """A real sensor's optics and slopes, without its detector's noise."""
    optics = kinds.sensor(setup).build(pupil.device, pupil.mask, setup)
    return SensorHead(pupil, optics, setup.sensor.wavelength, threads)


def _lag_frames(setup: Setup) -> int:
    """By which an integrator at its highest gain follows slow turbulence."""
    return math.ceil(1 / (REAL_GAIN_MARGIN * transfer.integrator_gain_limit(setup.loop.delay)))


def _typical_residuals(setup: Setup, mirror: DeformableMirror) -> Array:
    """The fitting error and the lag error, on the training turbulence."""
    lag = _lag_frames(setup)
    entrance, residuals = training_entrance(setup, mirror.grid, lag + 1), []
    step = lag + 1 + derived.frames(setup, _RESIDUAL_SECONDS)
    for start in range(0, _RESIDUALS * step, step):
        frames = range(start, start + lag + 1)
        parts = entrance.block(frames, [frames]).parts(frames)
        residuals.append(parts[-1] - mirror.shape(mirror.coefficients(parts[0])))
    return np.concatenate(residuals)


def _through_filter(setup: Setup, mirror: DeformableMirror, parts: Array) -> Array:
    """In place, if the sensor has one."""
    if setup.sensor.spatial_filter:
        mirror.grid.analyse(parts, vectors := CPU.empty(len(parts), mirror.grid.size))
        mirror.grid.low_pass(vectors, parts)
    return parts


def beyond_the_mirror(
    setup: Setup, known: Calibration, segments: int, threads: int
) -> tuple[float, Array]:
    """The variance [m²] of the turbulence that the mirror cannot make, and the variance in each
    [mode, frequency bin] of what the sensor takes it and any scintillation for: its aliasing."""
    mirror = build_mirror(CPU, setup)
    pupil, length = mirror.grid.pupil, _ALIASING_FRAMES
    head, fitting = build_head(setup, pupil, threads), 0.0
    spectrum = StreamingSpectrum(CPU, mirror.modes, segments * length, length, False, np.float64)
    entrance = training_entrance(setup, mirror.grid, length)
    for segment in range(segments):
        frames = range(4 * segment * length, (4 * segment + 1) * length)
        air = entrance.block(frames, [frames])
        parts, amplitudes = air.parts(frames)[:, 0], None
        if air.amplitude is not None:
            logarithms = _through_filter(setup, mirror, air.amplitude.parts(frames)[:, 0])
            amplitudes = head.amplitudes(logarithms)
        rest = parts - mirror.shape(mirror.coefficients(parts))
        fitting += float(pupil.mean_square(rest).mean()) / segments
        images = head.images(_through_filter(setup, mirror, rest), amplitudes)
        slopes = head.slopes(images) - known.reference
        spectrum.add((slopes @ known.reconstructor.T).astype(float))
    return fitting, bin_variances(spectrum.finish())


def calibrated(setup: Setup, factors: Mapping[str, Array] | None, threads: int) -> Calibration:
    """A real sensor's calibration for the modes that `factors` make.

    It is done on the CPU, whatever runs the loop.
    """
    factors, sensor = factors or basis_factors(setup), setup.sensor
    optics = sensor.model_dump(exclude={"gain", "beta", "read_noise", "optical_gain", "offset"})
    modes = mirror_inputs(setup), pupils.digest(*(factors[x] for x in sorted(factors)))
    inputs = optics, setup.revision, modes

    def measure(flat: Calibration | None) -> dict[str, Array]:
        mirror = build_mirror(CPU, setup, factors)
        head = build_head(setup, mirror.grid.pupil, threads)

        def shapes(commands: Array) -> Array:
            return _through_filter(setup, mirror, mirror.shape(commands))

        with threadpool_limits(1, "blas"):
            if flat is None:
                least = kinds.sensor(setup).least_signal(setup)
                return calibration.calibrate(head, shapes, mirror.modes, least)._asdict()
            residuals = _through_filter(setup, mirror, _typical_residuals(setup, mirror))
            return {"gains": calibration.optical_gains(flat, head, shapes, residuals)}

    flat = Calibration(
        **cached("interaction", inputs, lambda: measure(None), "Calibrating the sensor")
    )
    if not sensor.optical_gain:
        return flat
    under_sky = inputs, sensing_inputs(setup)
    return flat.corrected(cached("optical-gains", under_sky, lambda: measure(flat))["gains"])


def build_sensor(
    setups: Sequence[Setup],
    mirror: DeformableMirror,
    realizations: Sequence[Realization],
    known: Calibration | None = None,
    threads: int = 1,
) -> Sensor:
    """The wavefront sensor (WFS) of some cases, with each loop's noise.

    A real sensor needs its `known` calibration.
    """
    sensor, keys = setups[0].sensor, noise_keys(Stream.PHOTON_NOISE, realizations)
    if known is None:
        noise_rms = of_each_loop(derived.noise_rms, setups, realizations)
        return IdealSensor(mirror, sensor.spatial_filter, noise_rms, keys, sensor.gain)
    head = build_head(setups[0], mirror.grid.pupil, threads)
    photons = of_each_loop(derived.photon_rate, setups, realizations) / setups[0].loop.rate
    in_shares = of_each_loop(derived.sensor_image_is_in_shares, setups, realizations)
    noise = SensorNoise(photons, sensor.read_noise, keys, in_shares)
    return RealSensor(head, mirror, known, sensor.spatial_filter, noise, sensor.gain)


def modal_noise(setup: Setup, known: Calibration | None) -> Array:
    """The variance [mode], in m², of one frame's measurement at the case's star."""
    if known is None:
        return np.full(derived.modes(setup), derived.noise_rms(setup) ** 2)
    photons = derived.photon_rate(setup) / setup.loop.rate
    return known.noise_variance(photons, setup.sensor.read_noise)


def calibration_of(
    setup: Setup, factors: Mapping[str, Array] | None, threads: int
) -> Calibration | None:
    """A case's sensor's calibration, or None for the ideal sensor."""
    return calibrated(setup, factors, threads) if kinds.sensor(setup).forms_image else None


def sensing_inputs(setup: Setup) -> tuple[object, ...]:
    """All that the noiseless open-loop measurements depend on, but for the realization."""
    air = setup.atmosphere
    return (
        mirror_inputs(setup),
        setup.telescope.diameter,
        (tuple(sky.winds(setup)), air.outer_scale, setup.telescope.vibrations),
        tuple(sky.beam(setup, view) for view in sky.sensor_views(setup)),
        setup.loop.rate,
        setup.sensor.spatial_filter,
        kinds.sensor(setup).forms_image and (setup.sensor, setup.loop.delay, setup.revision),
        setup.seed,
    )
