"""Chooses a real sensor's shortcuts, by measuring their errors on the typical residuals.

A shortcut is a form that errs by more than rounding. Each is taken only if its error is under a
limit at which the Strehl ratio and the contrast have been shown not to move
(`validation/exact.py`).
"""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from aosim.backends.cpu.device import CPU
from aosim.optics.mirrors.actuators import ActuatorMirror
from aosim.optics.sensors.real import Calibration
from aosim.scenario.instrument import Instrument
from aosim.support.arrays import Array
from aosim.support.cache import cached
from aosim.system.atmosphere import TrainingSky
from aosim.system.calibrating import Bench, calibrated, typical_loop
from aosim.system.mirrors import Factors, basis_factors, factors_digest
from aosim.system.sensors import Shortcuts, real_sensor

_LARGE_MATRIX = 1 << 18  # entries. A smaller one stays in the cache, and rounding it gains nothing.


class Errors(NamedTuple):
    """What each shortcut would get wrong, or infinity if it is not on offer."""

    slopes: float = np.inf  #: the rms in the modes, as a share of what is measured
    noise: float = np.inf  #: of those slopes: the share by which the modes' variance is off
    reconstructor: float = np.inf  #: as for the slopes
    modes: float = np.inf  #: the rms of the mirror's shape, as a share of the residual


LIMITS = Errors(slopes=0.05, noise=0.02, reconstructor=0.02, modes=0.05)


def _share(error: Array, whole: Array) -> float:
    return float(np.linalg.norm(error) / (np.linalg.norm(whole) or np.nan))


def _noise_error(bench: Bench, reconstructor: Array, images: Array, variances: Array) -> float:
    """How far independent slopes of these `variances` are from the photon noise of the `images`."""
    cells = bench.head.optics.cells
    weights = bench.head.weights[:-1].T
    light = images.mean(axis=0, dtype=float).ravel()[cells]
    covariance = np.einsum("ck,ka,kb->cab", light, weights, weights)
    by_cell = reconstructor.reshape(len(reconstructor), len(cells), -1)
    reach = np.einsum("mca,mcb->cab", by_cell, by_cell).astype(float)
    independent = np.diagonal(reach, axis1=1, axis2=2).ravel() @ variances.mean(axis=0)
    return float(abs(independent / (reach * covariance).sum() - 1))


def measure_errors(
    instrument: Instrument, sky: TrainingSky, known: Calibration, factors: Factors | None
) -> Errors:
    """The errors of the shortcuts that are on offer to an instrument's last stage."""
    sensor = real_sensor(instrument)
    bench = Bench(instrument.pupil, instrument.stage.mirror.as_calibrated(), sensor, factors)
    mirror = bench.mirror
    commands, residuals = typical_loop(instrument.stage, sky, mirror)
    seen = bench.filtered(residuals)
    images = bench.head.images(seen)
    slopes = bench.head.slopes(images) - known.reference
    measured = slopes @ known.reconstructor.T

    errors = {}
    if sensor.slope_shortcut:
        shortcut = sensor.build_shortcut(CPU, instrument.pupil, bench.head.optics)
        means, variances = bench.head.moments(shortcut, seen).swapaxes(0, 1)
        wrong = (means - known.reference - slopes) @ known.reconstructor.T
        errors["slopes"] = _share(wrong, measured)
        errors["noise"] = _noise_error(bench, known.reconstructor, images, variances)
    if known.reconstructor.size >= _LARGE_MATRIX:
        wrong = CPU.rounded_matrix(known.rounded_reconstructor()).apply(slopes) - measured
        errors["reconstructor"] = _share(wrong, measured)
    if isinstance(mirror, ActuatorMirror) and mirror.drive_size * mirror.modes >= _LARGE_MATRIX:
        wrong = CPU.rounded_matrix(mirror.rounded_modes()).apply(commands) - mirror.drive(commands)
        errors["modes"] = _share(mirror.surface(wrong), residuals)
    return Errors(**errors)


def chosen(
    instrument: Instrument, sky: TrainingSky, factors: Factors | None, threads: int
) -> Shortcuts:
    """The shortcuts whose errors are within their `LIMITS`, for an instrument's last stage."""
    sensor = real_sensor(instrument)
    has_large_matrix = sensor.signals(instrument.pupil) * instrument.modes >= _LARGE_MATRIX
    if not (sensor.slope_shortcut or has_large_matrix):
        return Shortcuts()
    factors = factors or basis_factors(instrument.pupil, instrument.stage.mirror)

    def measure() -> dict[str, Array]:
        known = calibrated(instrument, sky, factors, threads)
        with threadpool_limits(1, "blas"):
            return {"errors": np.array(measure_errors(instrument, sky, known, factors))}

    modes = factors_digest(factors)
    errors = cached("shortcuts", (instrument, modes), measure)["errors"]
    slopes, noise, reconstructor, mirror = (errors < LIMITS).tolist()
    return Shortcuts(slopes and noise, reconstructor, mirror)
