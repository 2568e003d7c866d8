"""Calibrates the real sensor that a case's keys describe. This is always done on the CPU."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from aosim.analysis.spectra import StreamingSpectrum, bin_variances
from aosim.backends.cpu.device import CPU
from aosim.control import transfer
from aosim.control.design import REAL_GAIN_MARGIN
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.sensors import calibration
from aosim.optics.sensors.real import Calibration, SensorNoise
from aosim.scenario import derived, kinds, pupils
from aosim.scenario.schema import Setup
from aosim.support.arrays import Array
from aosim.support.cache import cached
from aosim.support.cores import Cores
from aosim.support.seeds import Stream, stream_keys
from aosim.system.atmosphere import TrainingSky
from aosim.system.mirrors import basis_factors, build_mirror, mirror_inputs
from aosim.system.sensors import build_filter, build_head, sensing_inputs

_ALIASING_FRAMES = 64
_RESIDUALS = 48  # around which the optical gains are measured
_RESIDUAL_SECONDS = 0.02  # between them


def _lag_frames(setup: Setup) -> int:
    """By which an integrator at its highest gain follows slow turbulence."""
    return math.ceil(1 / (REAL_GAIN_MARGIN * transfer.integrator_gain_limit(derived.lag(setup))))


def _typical_residuals(setup: Setup, sky: TrainingSky, mirror: DeformableMirror) -> Array:
    """The fitting error and the lag error, on the training turbulence."""
    lag = _lag_frames(setup)
    entrance, residuals = sky(mirror.grid, lag + 1), []
    step = lag + 1 + derived.frames(setup, _RESIDUAL_SECONDS)
    for start in range(0, _RESIDUALS * step, step):
        frames = range(start, start + lag + 1)
        parts = entrance.block(frames, [frames]).parts(frames)
        residuals.append(parts[-1] - mirror.shape(mirror.coefficients(parts[0])))
    return np.concatenate(residuals)


def _sensors_view(setup: Setup, mirror: DeformableMirror) -> calibration.Shapes:
    """From paths to those that reach the sensor, which differ if it has a spatial filter."""
    return build_filter(setup, mirror) or np.asarray


class OpenLoopSegment(NamedTuple):
    """Consecutive frames of the training turbulence, split into what the mirror can make or not."""

    modes: Array  #: [frame, mode] in metres
    fitting: float  #: the variance [m²] of the rest
    aliased: Array  #: [frame, mode]: what the sensor takes that rest and any scintillation for


def open_loop_segments(
    setup: Setup, sky: TrainingSky, known: Calibration, segments: int, threads: int
) -> Iterator[OpenLoopSegment]:
    """So many short `segments`, with gaps between them."""
    mirror = build_mirror(CPU, setup)
    pupil, length = mirror.grid.pupil, _ALIASING_FRAMES
    head, cores = build_head(setup, pupil), Cores(threads)
    entrance, seen = sky(mirror.grid, length), _sensors_view(setup, mirror)
    for segment in range(segments):
        frames = range(4 * segment * length, (4 * segment + 1) * length)
        air = entrance.block(frames, [frames])
        parts, amplitudes = air.parts(frames)[:, 0], None
        if air.amplitude is not None:
            amplitudes = head.amplitudes(seen(air.amplitude.parts(frames)[:, 0]))
        rest = parts - mirror.shape(modes := mirror.coefficients(parts))
        with cores.one():
            images = head.images(seen(rest), amplitudes)
        aliased = (head.slopes(images) - known.reference) @ known.reconstructor.T
        yield OpenLoopSegment(modes, float(pupil.mean_square(rest).mean()), aliased)


def aliased_power(segments: Sequence[OpenLoopSegment]) -> Array:
    """The variance [m²] of their aliasing in each [mode, frequency bin]."""
    length, modes = segments[0].aliased.shape
    spectrum = StreamingSpectrum(CPU, modes, len(segments) * length, length, False, np.float64)
    for segment in segments:
        spectrum.add(segment.aliased.astype(float))
    return bin_variances(spectrum.finish())


def calibrated(
    setup: Setup, sky: TrainingSky, factors: Mapping[str, Array] | None, threads: int
) -> Calibration:
    """A real sensor's calibration for the modes that `factors` make."""
    factors, sensor = factors or basis_factors(setup), setup.sensor
    unused = {"gain", "beta", "read_noise", "excess_noise", "threshold", "optical_gain", "offset"}
    modes = mirror_inputs(setup), pupils.digest(*(factors[x] for x in sorted(factors)))
    inputs = sensor.model_dump(exclude=unused), setup.revision, modes
    photons = derived.photon_rate(setup) / setup.loop.rate
    is_faint = derived.counts_photons(setup) and photons < math.inf

    def measure(flat: Calibration | None) -> dict[str, Array]:
        mirror = build_mirror(CPU, setup, factors)
        head, seen = build_head(setup, mirror.grid.pupil), _sensors_view(setup, mirror)

        def shapes(commands: Array) -> Array:
            return seen(mirror.shape(commands))

        with threadpool_limits(1, "blas"), Cores(threads).one():
            if flat is None:
                least = kinds.sensor(setup).least_signal(setup)
                return calibration.calibrate(head, shapes, mirror.modes, least)._asdict()
            residuals = seen(_typical_residuals(setup, sky, mirror))
            found = {"gains": calibration.optical_gains(flat, head, shapes, residuals)}
            if is_faint:
                keys = stream_keys(setup.seed, [(int(Stream.TRAINING_NOISE), 1)])
                light = (
                    np.array([[photons]]),
                    sensor.read_noise,
                    sensor.excess_noise,
                    sensor.threshold,
                )
                noise = SensorNoise(*light, keys)
                kept, variance = calibration.at_the_stars_flux(flat, head, shapes, residuals, noise)
                found = {"gains": found["gains"] * kept, "variance": variance}
            return found

    flat = Calibration(
        **cached("interaction", inputs, lambda: measure(None), "Calibrating the sensor")
    )
    flat = flat._replace(photon_variance=flat.photon_variance * sensor.excess_noise)
    if not (sensor.optical_gain or is_faint):
        return flat
    found = cached("optical-gains", (inputs, sensing_inputs(setup)), lambda: measure(flat))
    if is_faint:  # at another flux, as in an episode, it is taken to scale as photon noise does
        flat = flat._replace(
            photon_variance=found["variance"] * photons, read_variance=0 * found["variance"]
        )
    return flat.corrected(found["gains"]) if sensor.optical_gain else flat
