"""A modulated pyramid's linear slopes without its image, to about 4 % of the signal.

A slope is a quadratic form of the field, so the mean over the modulation can be taken beforehand.
Let F be the field on two samples to a cell, and Z(a) the filter sgn(u - a) along one axis. If the
four pupils did not interfere, a face would give ¼ (1 ± Zx(a)) (1 ± Zy(b)) F, and so

    2 × slope in x = Re ⟨ F* Zx(a) F + (Zy(b) F)* Zx(a) Zy(b) F ⟩

as a mean over the modulation's points (a, b). Write Z = i K + δ, where i K is its mean, with K
real. With X = F Kᵀ, Y = K F and V = K F Kᵀ, and summed over each cell,

    2 × slope in x = Im(F X*) + Im(Y V*) + ⟨ (δy F)* Zx(a) δy F ⟩

The last term is the light within the modulation's circle. Only a few smooth functions Φ reach it,
so with c = Φᵀ F, and K[t] the mean of Zx and its part that goes as cos 2θ round the circle, it is

    Σ W[y, t, j, k] Im( c[j] (c[k] K[t]ᵀ)* )

Each cell's light, which sets its photon noise, is |F|². To all three we add what they lack on a
flat wavefront, times the frame's Strehl ratio. The interference between the pupils is otherwise
left out, and it grows as the modulation shrinks, so calibration measures the error before this is
used.
"""

import numpy as np

from aosim.backends.device import Device, PyramidMomentTables
from aosim.optics.sensors.pyramid import Pyramid, face_kernels
from aosim.support.arrays import Array

_FUNCTIONS = 8  # more gain nothing up to a modulation of 5 λ/D


def _sign_filters(apexes: Array, count: int) -> Array:
    """Z [apex, sample, sample], for `apexes` in cycles per sample."""
    above, below = face_kernels(np.arange(1 - count, count), 0, apexes)
    lags = np.arange(count)[:, None] - np.arange(count)
    return (above - below)[:, lags + count - 1]


def _cell_sums(values: Array, axis: int) -> Array:
    return np.add.reduceat(values, np.arange(0, values.shape[axis], 2), axis)


def _slopes_in_x(tables: PyramidMomentTables, field: Array) -> Array:
    """The slope of each cell [y, x], for the `field` F."""
    mean = tables.filters[0]
    across = field @ mean.T
    roofs = field * across.conj() + (mean @ field) * (mean @ across).conj()

    smooth = tables.smooth @ field
    filtered = smooth @ tables.filters.swapaxes(1, 2)
    products = smooth[:, None] * filtered[:, None].conj()
    core = np.einsum("ytjk,tjkx->yx", tables.core, products.imag)
    return _cell_sums(_cell_sums(roofs.imag, 0) + core, 1) / 2


def plain_moments(tables: PyramidMomentTables, field: Array) -> Array:
    """Each cell's two slopes and its light [cell, 3], for one `field` in the pupil."""
    sampled = tables.resampling @ field @ tables.resampling.T
    light = _cell_sums(_cell_sums(abs(sampled) ** 2, 0), 1)
    maps = np.stack([_slopes_in_x(tables, sampled), _slopes_in_x(tables, sampled.T).T, light], -1)
    return maps[*tables.places.T] + abs(sampled.sum()) ** 2 * tables.flat


def pyramid_moment_tables(device: Device, sensor: Pyramid, mask: Array) -> PyramidMomentTables:
    """The tables of `Device.pyramid_moments`, for a `sensor` on the pupil `mask`."""
    pitch = sensor.side // 2
    cells = sensor.subapertures + (pitch - sensor.subapertures) % 2
    margin = len(sensor.resampling) // 2 - cells
    resampling = sensor.resampling[margin:-margin] / sensor.light**0.25
    places = np.column_stack(np.divmod(sensor.cells[:, 0], sensor.side)) - (pitch - cells) // 2

    angles = np.pi * (2 * np.arange(sensor.points) + 1) / sensor.points
    radius = sensor.modulation / (2 * sensor.subapertures)
    in_x = _sign_filters(radius * np.sin(angles), 2 * cells)
    in_y = _sign_filters(radius * np.cos(angles), 2 * cells)
    mean = in_x.mean(axis=0)
    turns = np.stack([np.ones(len(angles)), np.sqrt(2) * np.cos(2 * angles)])
    filters = np.tensordot(turns, in_x, 1).imag / len(angles)

    rests = in_y - mean
    stacked_rests = rests.reshape(-1, 2 * cells)
    _, functions = np.linalg.eigh((stacked_rests.conj().T @ stacked_rests).real)
    smooth = functions[:, -_FUNCTIONS:]
    reached = rests @ smooth
    core = np.einsum("tp,pyj,pyk->ytjk", turns, reached.conj(), reached).real / len(angles)

    none = np.zeros((len(places), 3))
    tables = PyramidMomentTables(resampling, filters, smooth.T, _cell_sums(core, 0), places, none)
    flat = sensor.images(device.upload(mask[None].astype(np.complex64)))
    pixels = device.fetch(flat).ravel()[sensor.cells]
    exact = np.column_stack([pixels @ sensor.weights, pixels.sum(axis=1)])
    peak = (resampling @ mask @ resampling.T).sum() ** 2
    return tables._replace(flat=(exact - plain_moments(tables, mask)) / peak)
