"""Calibrates a real sensor. This is always done on the CPU."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from aosim.analysis.spectra import StreamingSpectrum, bin_variances
from aosim.backends.cpu.device import CPU
from aosim.control import transfer
from aosim.control.design import REAL_GAIN_MARGIN
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.sensors import calibration
from aosim.optics.sensors.detector import SensorNoise
from aosim.optics.sensors.real import Calibration
from aosim.scenario.instrument import Instrument, Stage
from aosim.scenario.kinds.mirrors import MirrorSpec
from aosim.scenario.kinds.sensors import RealSensorSpec
from aosim.scenario.pupils import PupilSpec
from aosim.support.arrays import Array
from aosim.support.cache import cached
from aosim.support.cores import Cores
from aosim.support.seeds import Stream, stream_keys
from aosim.system.atmosphere import TrainingSky
from aosim.system.mirrors import Factors, basis_factors, build_mirror, factors_digest
from aosim.system.sensors import build_filter, build_head, real_sensor

_ALIASING_FRAMES = 64
_RESIDUALS = 48  # around which the optical gains are measured
_RESIDUAL_SECONDS = 0.02  # between them


class Bench:
    """A mirror and a real sensor's optics on the CPU, with no loop and no noise."""

    def __init__(
        self, pupil: PupilSpec, mirror: MirrorSpec, sensor: RealSensorSpec, factors: Factors | None
    ) -> None:
        self.mirror = build_mirror(CPU, pupil, mirror, factors)
        self.head = build_head(sensor, pupil, self.mirror.grid.pupil)
        self._filter = build_filter(sensor, self.mirror)

    def filtered(self, opd: Array) -> Array:
        """What reaches the sensor of an OPD [m], in folded form."""
        return opd if self._filter is None else self._filter(opd)

    def shapes(self, commands: Array) -> Array:
        """What reaches the sensor of the shapes that `commands` [..., mode] make."""
        return self.filtered(self.mirror.shape(commands))


class Typical(NamedTuple):
    """Samples of a closed loop on the training turbulence."""

    commands: Array  #: [sample, mode] in metres
    residuals: Array  #: [sample, ...]: the fitting error plus the lag error


def typical_loop(stage: Stage, sky: TrainingSky, mirror: DeformableMirror) -> Typical:
    """What a stage's mirror would make of the training turbulence, and what it would leave."""
    # An integrator at its highest gain follows slow turbulence by so many frames.
    lag = math.ceil(1 / (REAL_GAIN_MARGIN * transfer.integrator_gain_limit(stage.lag)))
    entrance = sky(mirror.grid, lag + 1)
    step = lag + 1 + stage.frames(_RESIDUAL_SECONDS)
    commands = []
    residuals = []
    for start in range(0, _RESIDUALS * step, step):
        frames = range(start, start + lag + 1)
        opd = entrance.block(frames, [frames]).opd(frames)
        commands.append(mirror.coefficients(opd[0]))
        residuals.append(opd[-1] - mirror.shape(commands[-1]))
    return Typical(np.concatenate(commands), np.concatenate(residuals))


def _on_a_flat_wavefront(bench: Bench, sensor: RealSensorSpec) -> dict[str, Array]:
    modes = bench.mirror.modes
    return calibration.calibrate(bench.head, bench.shapes, modes, sensor.least_signal)._asdict()


def _counts_few_photons(instrument: Instrument) -> bool:
    return instrument.stage.sensor.counts_photons and instrument.photon_rate() < math.inf


def _on_the_sky(
    bench: Bench, flat: Calibration, instrument: Instrument, sky: TrainingSky
) -> dict[str, Array]:
    """Each mode's optical "gains", and with whole counts the "variance" [m²] of its noise."""
    residuals = bench.filtered(typical_loop(instrument.stage, sky, bench.mirror).residuals)
    gains = calibration.optical_gains(flat, bench.head, bench.shapes, residuals)
    if not _counts_few_photons(instrument):
        return {"gains": gains}

    sensor = real_sensor(instrument)
    noise = SensorNoise(
        photons=np.array([[instrument.photons_per_frame()]]),
        read_noise=sensor.read_noise,
        excess=sensor.excess_noise,
        threshold=sensor.threshold,
        keys=stream_keys(instrument.seed, [(int(Stream.TRAINING_NOISE), 1)]),
    )
    kept, variance = calibration.at_the_stars_flux(flat, bench.head, bench.shapes, residuals, noise)
    return {"gains": gains * kept, "variance": variance}


def calibrated(
    instrument: Instrument, sky: TrainingSky, factors: Factors | None, threads: int
) -> Calibration:
    """The calibration of an instrument's last sensor, for the modes that any `factors` make."""
    sensor = real_sensor(instrument)
    mirror = instrument.stage.mirror.as_calibrated()
    parts = instrument.pupil, mirror, sensor.on_the_bench()
    factors = factors or basis_factors(instrument.pupil, mirror)
    modes = factors_digest(factors)

    def on_a_flat_wavefront() -> dict[str, Array]:
        with threadpool_limits(1, "blas"), Cores(threads).one():
            return _on_a_flat_wavefront(Bench(*parts, factors), parts[2])

    arrays = cached("interaction", (parts, modes), on_a_flat_wavefront, "Calibrating the sensor")
    flat = Calibration(**arrays)
    flat = flat._replace(photon_variance=flat.photon_variance * sensor.excess_noise)
    if not (sensor.optical_gain or _counts_few_photons(instrument)):
        return flat

    def on_the_sky() -> dict[str, Array]:
        with threadpool_limits(1, "blas"), Cores(threads).one():
            return _on_the_sky(Bench(*parts, factors), flat, instrument, sky)

    found = cached("optical-gains", (instrument, modes), on_the_sky)
    if "variance" in found:  # at another flux, as in an episode, it scales as photon noise does
        flat = flat._replace(
            photon_variance=found["variance"] * instrument.photons_per_frame(),
            read_variance=0 * found["variance"],
        )
    return flat.corrected(found["gains"]) if sensor.optical_gain else flat


class OpenLoopSegment(NamedTuple):
    """Consecutive frames of the training turbulence, split into what the mirror can make or not."""

    modes: Array  #: [frame, mode] in metres
    fitting: float  #: the variance [m²] of the rest
    aliased: Array  #: [frame, mode]: what the sensor takes that rest and any scintillation for


def open_loop_segments(
    instrument: Instrument, sky: TrainingSky, known: Calibration, segments: int, threads: int
) -> Iterator[OpenLoopSegment]:
    """So many short `segments` of the training turbulence, with gaps between them."""
    bench = Bench(instrument.pupil, instrument.stage.mirror, real_sensor(instrument), None)
    mirror = bench.mirror
    cores = Cores(threads)
    entrance = sky(mirror.grid, _ALIASING_FRAMES)
    for segment in range(segments):
        start = 4 * segment * _ALIASING_FRAMES
        frames = range(start, start + _ALIASING_FRAMES)
        turbulence = entrance.block(frames, [frames])
        amplitudes = None
        if turbulence.amplitude is not None and turbulence.amplitude.mean is not None:
            logarithms = bench.filtered(turbulence.amplitude.opd(frames)[:, 0])
            amplitudes = bench.head.amplitudes(logarithms, turbulence.amplitude.mean[:, 0])

        opd = turbulence.opd(frames)[:, 0]
        modes = mirror.coefficients(opd)
        rest = opd - mirror.shape(modes)
        with cores.one():
            images = bench.head.images(bench.filtered(rest), amplitudes)
        aliased = (bench.head.slopes(images) - known.reference) @ known.reconstructor.T
        yield OpenLoopSegment(modes, float(mirror.grid.pupil.mean_square(rest).mean()), aliased)


def aliased_power(segments: Sequence[OpenLoopSegment]) -> Array:
    """The variance [m²] of some segments' aliasing in each [mode, frequency bin]."""
    length, modes = segments[0].aliased.shape
    spectrum = StreamingSpectrum(CPU, modes, len(segments) * length, length, False, np.float64)
    for segment in segments:
        spectrum.add(segment.aliased.astype(float))
    return bin_variances(spectrum.finish())
