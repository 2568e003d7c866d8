"""Legendre modes of a time series, and their variances from its PSD.

PSDs are one-sided, with frequency as their first axis, and are taken as linear between samples.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from aosim.errors import InputError
from aosim.support.arrays import Array
from aosim.support.units import in_unit

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


def legendre_basis(frames: int, modes: int) -> Array:
    """The first polynomials as [frame, mode], orthonormal over `frames` evenly spaced samples."""
    time = np.linspace(-1, 1, frames)
    basis = np.empty((modes, frames))
    basis[0] = 1 / math.sqrt(frames)
    for order in range(1, modes):
        mode = time * basis[order - 1]
        for _ in range(2):  # the plain recurrence loses orthogonality beyond order √frames
            mode -= (basis[:order] @ mode) @ basis[:order]
        basis[order] = mode / np.linalg.norm(mode)
    return basis.T


def _bessel_weights(frequency: Array, window: float, order: int) -> Array:
    """Weights on the PSD's samples for its integral times (2 order + 1) j²(π f window).

    The kernel may swing many times between two samples, so it gets a mesh of its own.
    """
    samples = np.pi * window * frequency
    smooth = np.pi * (512 + 8 * order)
    octaves = math.log2(max(samples[-1] / smooth, 1))
    kernel_mesh = np.arange(0, smooth, np.pi / 4), smooth * 2 ** np.arange(0, octaves, 1 / 4)
    mesh = np.unique(np.concatenate([samples, *kernel_mesh]).clip(samples[0], samples[-1]))
    half = np.diff(mesh)[:, None] / 2
    x = mesh[:-1, None] + half * (1 + _NODES)
    kernel = np.empty_like(x)
    swings = x < smooth
    kernel[swings] = special.spherical_jn(order, x[swings]) ** 2
    kernel[~swings] = 0.5 / (x[~swings] * np.sqrt(x[~swings] ** 2 - order * (order + 1)))
    kernel *= half * _WEIGHTS * (2 * order + 1) / (np.pi * window)
    left = np.searchsorted(samples, mesh[:-1], side="right") - 1
    share = (x - samples[left, None]) / np.diff(samples)[left, None]
    lower = np.bincount(left, (kernel * (1 - share)).sum(axis=1), len(samples))
    return lower + np.bincount(left + 1, (kernel * share).sum(axis=1), len(samples))


def averaging_weights(frequency: Array, exposures: Array, rate: float | None) -> Array:
    """The matrix [exposure, frequency] from a PSD to the variance of the mean."""
    weights = np.array([_bessel_weights(frequency, exposure, 0) for exposure in exposures])
    return weights if rate is None else weights / np.sinc(frequency / rate) ** 2


def _spectrum(frequency: ArrayLike, psd: ArrayLike) -> tuple[Array, Array]:
    axis = np.asarray(in_unit("frequency", frequency, "Hz"), float)
    values = np.asarray(in_unit("psd", psd, "1/Hz"))
    if axis.ndim != 1 or len(axis) < 2 or axis[0] != 0 or not (np.diff(axis) > 0).all():
        raise InputError("frequency: must rise from 0 Hz. Give the axis of a one-sided PSD.")
    if values.shape[:1] != axis.shape:
        raise InputError(
            f"psd: has the shape {values.shape}. Give its {len(axis)} frequencies as the first "
            "axis."
        )
    return axis, values


def _seconds(name: str, given: ArrayLike) -> Array:
    seconds = np.asarray(in_unit(name, given, "s"), float)
    if not ((seconds > 0) & np.isfinite(seconds)).all():
        raise InputError(f"{name}: {given!r} will not do. Give a time above 0, in seconds.")
    return seconds


def _whole(name: str, given: int) -> int:
    given = in_unit(name, given, "")
    if given < 0 or given % 1:
        raise InputError(f"{name}: {given} will not do. Give a whole number, from 0.")
    return int(given)


def variance_of_mean(
    frequency: ArrayLike, psd: ArrayLike, exposure: ArrayLike, rate: float | None = None
) -> Array:
    """The variance of the mean over each `exposure` [s], from the Bessel integral of a PSD.

    The result is [exposure, ...]. The integral is of a mean over continuous time. With a `rate`
    [Hz] it is of a mean of frames, which differs when there are only a few.
    """
    axis, values = _spectrum(frequency, psd)
    seconds = _seconds("exposure", exposure)
    rate = in_unit("rate", rate, "Hz")
    if rate is not None and not axis[-1] <= rate / 2 * (1 + 1e-9):
        raise InputError(f"rate: must be at least twice the highest frequency, {axis[-1]:g} Hz.")
    weights = averaging_weights(axis, seconds.ravel(), rate).reshape(*seconds.shape, -1)
    return np.tensordot(weights, values, 1)


def legendre_variance(frequency: ArrayLike, psd: ArrayLike, window: float, order: int) -> Array:
    """The variance of one Legendre coefficient over a `window` [s].

    The polynomials are orthonormal on -1 to 1, so order 0 gives twice the variance of the mean.
    """
    axis, values = _spectrum(frequency, psd)
    weights = _bessel_weights(axis, float(_seconds("window", window)), _whole("order", order))
    return np.tensordot(2 * weights, values, 1)


def legendre_high_pass(
    frequency: ArrayLike, window: float, modes: int, error: float = 0.0, form: str = "paper"
) -> Array:
    """The share of the power at each frequency [Hz] that subtracting Legendre modes leaves.

    With a fractional `error` γ, the form "paper" removes (1 - γ)² of each mode's power and leaves
    2γ - γ² at zero frequency. The form "amplitude" gets each coefficient wrong by γ, and leaves γ².
    """
    error = in_unit("error", error, "")
    frequency = in_unit("frequency", frequency, "Hz")
    removed = {"paper": (1 - error) ** 2, "amplitude": 1 - error**2}
    if form not in removed:
        raise InputError(f'form: {form!r} is not available. Give "paper" or "amplitude".')
    if not 0 <= error <= 1:
        raise InputError(f"error: {error} is not a fraction. Give 0 to 1, like 0.01 for 1 %.")
    x = np.pi * _seconds("window", window) * np.abs(np.asarray(frequency, float))
    fitted = np.zeros(x.shape)
    for order in range(_whole("modes", modes)):
        fitted += (2 * order + 1) * special.spherical_jn(order, x) ** 2
    return 1 - removed[form] * fitted.clip(0, 1)
