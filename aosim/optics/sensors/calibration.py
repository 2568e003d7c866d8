"""Calibrates a real sensor on the CPU: its interaction matrix, reconstructor and optical gains."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, ndimage

from aosim.backends.cpu.device import CPU
from aosim.optics.sensors.detector import SensorDetector, SensorNoise
from aosim.optics.sensors.head import SensorHead
from aosim.optics.sensors.real import Calibration
from aosim.support.arrays import Array
from aosim.support.units import path_per_radian

#: From commands [..., mode] to the paths that reach the sensor.
Shapes = Callable[[Array], Array]

_POKE = 0.02  # rad at a mode's highest point: far above rounding, and linear within 0.1 %
_PROBE = 0.05  # rad rms, of all modes together
_LOWEST_OPTICAL_GAIN = 0.25  # a residual that leaves less is no guide to the closed loop
_ROUNDING = 1e-8  # of the strongest direction's power: less is float32's own error
_MODES_AT_ONCE = 32
_FAINT_PROBE = 0.5  # rad rms: a few photons must show it
_FAINT_SLOPES = 2e6  # drawn in all, which gives the gain to about 1 % at a photon in each cell
_LOWEST_FAINT_GAIN = 0.02


def calibrate(head: SensorHead, shapes: Shapes, modes: int, least_signal: float) -> Calibration:
    """A sensor's reconstructor and noise, from pushing and pulling each mode on a flat wavefront.

    The reconstructor is the least-squares inverse of the interaction matrix, less the directions
    with under `least_signal` times the signal of tilt or of a typical mode, whichever is less.
    """
    flat = head.images(shapes(np.zeros((1, modes), np.float32)))[0]
    reference = head.slopes(flat)
    to_path = path_per_radian(head.wavelength)
    interaction = np.empty((modes, len(reference)))
    for start in range(0, modes, _MODES_AT_ONCE):
        opd = shapes(np.eye(min(_MODES_AT_ONCE, modes - start), modes, start, np.float32))
        sizes = _POKE * to_path / np.maximum(abs(opd).max(axis=(1, 2, 3), keepdims=True), 1)
        push, pull = (head.slopes(head.images(sign * sizes * opd)) for sign in (1, -1))
        interaction[start : start + len(opd)] = (push - pull) / (2 * sizes[:, 0, 0])
    normal = interaction @ interaction.T
    faintest = least_signal**2 * min(normal[0, 0], np.median(np.diag(normal)))
    strengths, directions = linalg.eigh(normal, overwrite_a=True, driver="evd")
    seen = strengths > max(faintest, _ROUNDING * strengths[-1])
    inverse = (directions[:, seen] / strengths[seen]) @ directions[:, seen].T
    reconstructor = (inverse @ interaction).astype(np.float32)

    # Each pixel's weight in a mode is its cell's signals' weights, mixed by the reconstructor.
    cells = head.optics.cells
    weights = head.weights[:-1].T
    by_cell = reconstructor.reshape(modes, len(cells), -1)
    variances = []
    for light in flat.ravel()[cells], np.ones(cells.shape):
        covariance = np.einsum("ck,ka,kb->cab", light, weights, weights)
        variances.append(np.einsum("mca,cab,mcb->m", by_cell, covariance, by_cell))
    unseen = directions[:, ~seen].T.astype(np.float32)
    return Calibration(reconstructor, reference, unseen, np.ones(modes), *variances)


def optical_gains(
    calibration: Calibration, head: SensorHead, shapes: Shapes, residuals: Array
) -> Array:
    """The share of each mode's sensitivity that is left around typical `residuals` [sample, ...].

    All modes are probed at once, with random signs, and neighbouring modes are averaged.
    """
    reconstructor = calibration.reconstructor
    unseen = calibration.unseen
    modes = len(reconstructor)
    random = np.random.default_rng(0)
    probes = random.choice(np.array([-1, 1], np.float32), (len(residuals), modes))
    probes -= probes @ unseen.T @ unseen
    probes *= np.float32(_PROBE * path_per_radian(head.wavelength) / np.sqrt(modes))
    opd = shapes(probes)
    push, pull = (head.slopes(head.images(residuals + sign * opd)) for sign in (1, -1))
    answered, asked = (
        (x * probes).sum(axis=0, dtype=float) for x in ((push - pull) @ reconstructor.T / 2, probes)
    )
    # Sensitivity changes with spatial frequency, which goes as the root of a mode's number.
    rings = np.sqrt(np.arange(modes) + 2).astype(int) - 1
    answered, asked = (
        ndimage.gaussian_filter1d(np.bincount(rings, x), 1) for x in (answered, asked)
    )
    return (answered / np.maximum(asked, 1e-300)).clip(_LOWEST_OPTICAL_GAIN, 1)[rings]


def at_the_stars_flux(
    calibration: Calibration, head: SensorHead, shapes: Shapes, residuals: Array, noise: SensorNoise
) -> tuple[Array, Array]:
    """The share [mode] of its gain that a normalised sensor keeps at this flux, and its noise [m²].

    Clipping and dividing have no closed form, so frames are drawn around typical `residuals`.
    """
    reconstructor = calibration.reconstructor
    detector = SensorDetector(CPU, head, noise)
    modes = len(reconstructor)
    random = np.random.default_rng(0)
    # Low modes, which keep a sensor linear at the largest amplitude.
    probes = random.normal(size=(len(residuals), modes)) / np.arange(2, modes + 2) ** 0.5
    probes *= (
        _FAINT_PROBE
        * path_per_radian(head.wavelength)
        / np.linalg.norm(probes, axis=1, keepdims=True)
    )
    opd = shapes(probes.astype(np.float32))
    rounds = int(np.clip(_FAINT_SLOPES / (len(residuals) * head.signals), 3, 200))

    answered, asked, variances = np.zeros((3, head.signals))
    for index, (residual, part) in enumerate(zip(residuals, opd, strict=True)):
        images = head.images(np.stack([residual + part, residual - part, residual]))
        deviates = detector.deviates(range(index * rounds, (index + 1) * rounds))
        last = np.empty_like(images[:1])
        push, pull, plain = (
            detector.read(np.repeat(x[None], rounds, 0), deviates, last, True)[1] for x in images
        )
        clean = np.subtract(*head.slopes(images[:2]), dtype=float)
        answered += clean * (push - pull).mean(axis=0)
        asked += clean**2
        variances += plain.var(axis=0, ddof=1) / len(residuals)
    weights = reconstructor.astype(float) ** 2  # of each slope in each mode
    gains = (
        weights @ (answered / np.maximum(asked, 1e-300)) / np.maximum(weights.sum(axis=1), 1e-300)
    )
    return np.maximum(gains, _LOWEST_FAINT_GAIN), weights @ variances
