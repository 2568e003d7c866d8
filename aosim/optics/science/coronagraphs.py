"""Coronagraphs, as linear maps from the field in the pupil to the field behind the stop."""

import functools
import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft, linalg, special

from aosim.backends.device import Device
from aosim.optics.disc import Disc, disc_kernel
from aosim.optics.propagation import convolved, fourier_matrix, pupil_coordinates
from aosim.support.arrays import Array

_WORST_CONDITION = 100  # of a fit that is done in float32


class CoronagraphOptics(Protocol):
    """A coronagraph on a device: a linear map from the pupil to the plane behind its stop."""

    is_dark_on_axis: bool  #: whatever the wavefront

    def plain(self, field: Array) -> Array:
        """The field [y, x] behind the stop for one `field` in the pupil, in plain form."""

    def __call__(self, field: Array) -> Array:
        """The fast form of `plain`, for complex64 fields [image, y, x] on the device."""

    def throughput(self, axis: Array) -> Array:
        """The share [n, m] of its peak that a planet at `axis` [λ/D] keeps, on the host."""


class LowRank(NamedTuple):
    """A coronagraph in the form that `low_rank_camera.py` explains, on the host."""

    entering: Array  #: [y, x], as the next two are
    direct: Array
    stop: Array
    functions: Array  #: [parity, i, pixel]
    core: Array  #: [parity, i, parity, j] for the coefficients, and the same for the sums
    is_dark_on_axis: bool = False


def low_rank(coronagraph: CoronagraphOptics) -> LowRank | None:
    """A coronagraph's form of low rank, if it has one."""
    return (
        coronagraph.low_rank() if isinstance(coronagraph, Perfect | FocalMask | Apodized) else None
    )


def _transformed(images: Array, axis: Array, positions: Array) -> Array:
    matrix = fourier_matrix(axis, positions)
    return matrix @ images @ matrix.T


class Perfect:
    """The perfect coronagraph.

    Removes the pupil times every polynomial of a degree below order / 2 (Cavarroc et al. 2006).

    The `order` 0 removes nothing.
    """

    def __init__(self, device: Device, mask: Array, order: int) -> None:
        self._mask = mask
        self._order = order
        pixels = len(mask)
        self.is_dark_on_axis = order > 0 and not (mask % 1).any()
        x = self._positions = pupil_coordinates(pixels)
        powers = [(j, degree - j) for degree in range(order // 2) for j in range(degree + 1)]
        shapes = np.array([mask * np.outer(x**j, x**i) for j, i in powers]).reshape(-1, pixels**2)
        self._modes = linalg.qr(shapes.T, mode="economic")[0].T if order else shapes
        self._rows = device.upload(self._modes.astype(np.complex64))

    def plain(self, field: Array) -> Array:
        """The field [y, x] behind the stop for one `field` in the pupil, in plain form."""
        removed = self._modes.T @ (self._modes @ field.ravel())
        return field - removed.reshape(field.shape)

    def __call__(self, field: Array) -> Array:
        """The fast form of `plain`, for complex64 fields [image, y, x] on the device."""
        if not len(self._rows):
            return field
        flat = field.reshape(len(field), -1)
        return (flat - (flat @ self._rows.T) @ self._rows).reshape(field.shape)

    def low_rank(self) -> LowRank | None:
        """The least-squares fit of its polynomials, as sums with Legendre's."""
        count = max(1, math.ceil(self._order / 4))
        degrees = np.arange(2 * count).reshape(count, 2).T
        functions = special.eval_legendre(degrees[..., None], 2 * self._positions)
        rows, columns = np.nonzero(
            np.add.outer(degrees.ravel(), degrees.ravel()) < self._order // 2
        )
        each = functions.reshape(2 * count, -1)
        shapes = (self._mask * each[rows, :, None] * each[columns, None]).reshape(
            -1, self._mask.size
        )
        overlaps = shapes @ shapes.T
        if len(shapes) and np.linalg.cond(overlaps) > _WORST_CONDITION:
            return None
        core = np.zeros((2 * count,) * 4)
        core[rows[:, None], columns[:, None], rows, columns] = np.linalg.inv(overlaps)
        mask = self._mask
        core = core.reshape((2, count) * 4)
        return LowRank(mask, np.ones(mask.shape), mask, functions, core, self.is_dark_on_axis)

    def throughput(self, axis: Array) -> Array:
        """The share [n, m] of its peak that a planet at `axis` [λ/D] keeps, on the host."""
        modes = self._modes.reshape(-1, *self._mask.shape)
        out, back = (_transformed(x, axis, self._positions) for x in (modes, modes * self._mask))
        return abs(1 - (out * back.conj()).sum(axis=0) / self._mask.sum()) ** 2


class FocalMask:
    """A mask in a focal plane, and then a `stop`.

    From pupil to pupil such a mask is a convolution. `kernel` [2 pixels - 1, 2 pixels - 1] has
    every lag that matters, so the mask is in effect sampled infinitely finely.

    `direct` [y, x] is a share of the pupil's own field that is added behind the stop. For an opaque
    `disc`, that stands in for the kernel.
    """

    is_dark_on_axis = False

    def __init__(
        self,
        device: Device,
        mask: Array,
        kernel: Array,
        stop: Array,
        direct: Array | None = None,
        disc: Disc | None = None,
    ) -> None:
        self._host_direct = np.zeros(mask.shape) if direct is None else direct
        self._disc = disc
        direct = self._host_direct + (0 if disc is None else stop)
        self._direct = device.upload(direct.astype(np.complex64))
        self._has_direct = self._host_direct.any()
        self._device = device
        self._mask = mask
        self._kernel = kernel
        self._host_stop = stop
        pixels = len(mask)
        self._size = fft.next_fast_len(2 * pixels - 1, real=True)
        if disc is None:
            wrapped = np.roll(np.pad(kernel, (0, self._size - len(kernel))), 1 - pixels, (0, 1))
            self._transfer = device.upload(fft.fft2(wrapped).astype(np.complex64))
        self._stop = device.upload(stop.astype(np.complex64))

    def plain(self, field: Array) -> Array:
        """The field [y, x] behind the stop for one `field` in the pupil, in plain form."""
        return self._host_stop * convolved(field, self._kernel) + self._host_direct * field

    def __call__(self, field: Array) -> Array:
        """The fast form of `plain`, for complex64 fields [image, y, x] on the device."""
        if self._disc is not None:
            blocked = self._disc(field)
            blocked *= self._stop
            return self._device.xp.subtract(field * self._direct, blocked, out=blocked)
        transforms = self._device.fft
        pixels = len(self._mask)
        focal = transforms.fft(transforms.fft(field, self._size, -1), self._size, -2)
        focal *= self._transfer
        rows = transforms.ifft(focal, axis=-2)[:, :pixels]
        behind = transforms.ifft(rows, axis=-1)[..., :pixels] * self._stop
        return behind + field * self._direct if self._has_direct else behind

    def low_rank(self) -> LowRank | None:
        """The field that passes the stop, less what an opaque disc has taken."""
        if self._disc is None:
            return None
        functions = self._disc.functions
        core = self._disc.core.reshape(functions.shape[:2] * 4)
        stop = self._host_stop
        return LowRank(np.ones(stop.shape), self._host_direct + stop, stop, functions, core)

    def throughput(self, axis: Array) -> Array:
        """The share [n, m] of its peak that a planet at `axis` [λ/D] keeps, on the host."""
        pixels = len(self._mask)
        shape = self._kernel.shape
        of_stop = fft.rfft2(self._host_stop.astype(float), shape)
        of_pupil = fft.rfft2(self._mask.astype(float), shape)
        shared = fft.fftshift(fft.irfft2(of_stop * of_pupil.conj(), shape))
        peak = _transformed(self._kernel * shared, axis, np.arange(1 - pixels, pixels) / pixels)
        return abs((peak + (self._host_direct * self._mask).sum()) / self._mask.sum()) ** 2


class Apodized:
    """An apodizer of these `amplitudes` [y, x] on the pupil `mask`, ahead of a `coronagraph`.

    That one has been made for the pupil times the apodizer.
    """

    is_dark_on_axis = False

    def __init__(
        self, device: Device, mask: Array, amplitudes: Array, coronagraph: CoronagraphOptics
    ) -> None:
        self._host_amplitudes = amplitudes
        self._amplitudes = device.upload(amplitudes.astype("f4"))
        self._coronagraph = coronagraph
        self._kept = float((mask * amplitudes).sum() / mask.sum()) ** 2

    def plain(self, field: Array) -> Array:
        """The field [y, x] behind the stop for one `field` in the pupil, in plain form."""
        return self._coronagraph.plain(field * self._host_amplitudes)

    def __call__(self, field: Array) -> Array:
        """The fast form of `plain`, for complex64 fields [image, y, x] on the device."""
        return self._coronagraph(field * self._amplitudes)

    def low_rank(self) -> LowRank | None:
        """Its coronagraph's form, with the apodizer ahead of both terms."""
        form = low_rank(self._coronagraph)
        if form is None:
            return None
        entering = form.entering * self._host_amplitudes
        direct = form.direct * self._host_amplitudes
        return form._replace(entering=entering, direct=direct, is_dark_on_axis=False)

    def throughput(self, axis: Array) -> Array:
        """The share [n, m] of its peak that a planet at `axis` [λ/D] keeps, on the host."""
        return self._kept * self._coronagraph.throughput(axis)


def lyot_kernel(pixels: int, radius: float) -> Array:
    """The convolution kernel of an opaque disc of that `radius` [λ/D].

    By Babinet's principle it is a delta function less the disc's Airy field.
    """
    kernel = -disc_kernel(pixels, radius)
    kernel[pixels - 1, pixels - 1] += 1
    return kernel


@functools.lru_cache(maxsize=4)
def vortex_kernel(pixels: int, charge: int) -> Array:
    """The convolution kernel of the phase mask exp(i charge θ) (Mawet et al. 2005).

    It is a sum of smooth rings, each sampled finer than the last.
    """
    positions = np.arange(1 - pixels, pixels) / pixels
    kernel = np.zeros((), complex)
    outer = np.inf
    inner = min(4.0, pixels / 6)  # λ/D
    for level in range(5):
        half_width, count = (2.2 * outer, 160) if level else (pixels / 2, max(160, 6 * pixels))
        axis = (np.arange(count) + 0.5) * 2 * half_width / count - half_width
        plane = axis + 1j * axis[:, None]
        ring = np.exp(-((abs(plane) / outer) ** 4))
        if level < 4:
            ring -= np.exp(-((abs(plane) / inner) ** 4))
        cell = (2 * half_width / count / pixels) ** 2
        vortex = (plane / abs(plane)) ** charge
        kernel = kernel + cell * _transformed(ring * vortex, -positions, axis)
        outer = inner
        inner = inner / 4
    return kernel
