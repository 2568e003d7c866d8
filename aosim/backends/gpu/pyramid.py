"""A pyramid's images, as convolutions for all the modulation points in one batch."""

import math
from collections.abc import Callable, Mapping

import cupy
import numpy as np
from scipy import fft

from aosim.backends.device import PyramidTables
from aosim.support.arrays import Array, from_the_left


class PyramidImager:
    """`Device.pyramid`, by transforms that are long enough for no light to wrap round."""

    def __init__(
        self,
        kernels: Mapping[str, Callable[..., None]],
        upload: Callable[[Array], Array],
        tables: PyramidTables,
    ) -> None:
        self._kernels = kernels
        self._side = tables.side
        count, _ = tables.resampling.shape
        length = 8 * fft.next_fast_len(math.ceil(tables.kernels.shape[1] / 8), real=True)
        sides = [tables.kernels, tables.kernels[:, ::-1]][: 2 if tables.phases.any() else 1]
        wrapped = np.zeros((len(tables.kernels), len(sides), length), complex)
        wrapped[..., np.arange(1 - count, 2 * tables.side)] = np.stack(sides, axis=1)
        transfers = (fft.fft(wrapped) / length).astype(np.complex64)
        self._down = upload(transfers[::-1].reshape(-1, length) / np.float32(len(sides)))
        self._along = upload(transfers.repeat(len(sides), axis=0))
        self._resampling = upload(tables.resampling.astype(np.float32))

    def __call__(self, fields: Array) -> Array:
        """The images [image, y, x] of complex64 `fields`."""
        rows, sides, length = self._along.shape
        count = len(fields)
        side = self._side
        for _ in range(2):
            pairs = fields.swapaxes(1, 2).copy().view(np.float32)
            fields = from_the_left(pairs, self._resampling).view(np.complex64)
        spectra = cupy.ascontiguousarray(cupy.fft.fft2(fields, (length, length)))
        filtered = cupy.empty((count, rows * sides, length, length), np.complex64)
        factors = (x.view(np.float32) for x in (spectra, self._down, self._along))
        launch = self._kernels["pyramid_spectra"]
        sizes = (rows, sides, length)
        launch(count * rows * sides, length**2, *factors, *sizes, filtered.view(np.float32))
        behind = cupy.ascontiguousarray(cupy.fft.ifft2(filtered, norm="forward")).view(np.float32)
        out = cupy.empty((count, side, side), np.float32)
        self._kernels["pyramid_light"](count, side**2, behind, rows * sides, length, side, out)
        return out
