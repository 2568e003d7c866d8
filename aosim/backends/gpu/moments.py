"""Linear slopes without an image, as `optics.sensors.pyramid_moments` and `lenslet_moments` do."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from aosim.backends.device import LensletMomentTables, PyramidMomentTables
from aosim.support.arrays import Array, from_the_left

Kernels = Mapping[str, Callable[..., None]]


def _fields(gpu: Any, paths: Array, amplitudes: Array, wavelength: float) -> Array:
    """The fields [image, y, x, 2] of some paths."""
    out = gpu.empty(*paths.shape, 2)
    flat = (x.reshape(len(x), -1) for x in (paths, amplitudes))
    gpu.pupil_fields(*flat, wavelength, out.reshape(len(paths), -1, 2))
    return out


class PyramidMoments:
    """`Device.pyramid_moments`.

    One stacked matrix along each axis makes all the filtered fields.
    """

    def __init__(self, gpu: Any, kernels: Kernels, tables: PyramidMomentTables) -> None:
        self._gpu = gpu
        self._launch = kernels["pyramid_moments"]
        samples = len(tables.resampling)
        rows = np.vstack([np.eye(samples), *tables.filters, tables.smooth, np.ones(samples)])
        self._matrix = gpu.upload((rows @ tables.resampling).astype(np.float32))
        kinds = zip((tables.core, tables.places, tables.flat), ("f4", "i4", "f4"), strict=True)
        self._tables = [gpu.upload(table.astype(kind)) for table, kind in kinds]
        self._sizes = samples, len(tables.smooth), 2 * len(tables.places)

    def __call__(self, paths: Array, amplitudes: Array, wavelength: float) -> Array:
        """The `SlopeMoments` of some `paths`."""
        fields = _fields(self._gpu, paths, amplitudes, wavelength).view(np.complex64)[..., 0]
        for _ in range(2):
            pairs = fields.swapaxes(1, 2).copy().view(np.float32)
            fields = from_the_left(pairs, self._matrix).view(np.complex64)
        slopes = self._sizes[-1]
        out = self._gpu.empty(len(paths), 2, slopes)
        self._launch(len(paths), slopes, fields.view(np.float32), *self._tables, *self._sizes, out)
        return out


class LensletMoments:
    """`Device.lenslet_moments`, for only the lenslets that are used."""

    def __init__(self, gpu: Any, kernels: Kernels, tables: LensletMomentTables) -> None:
        self._gpu = gpu
        self._kernels = kernels
        self._tables = LensletMomentTables(*map(gpu.upload, tables))

    def __call__(self, paths: Array, amplitudes: Array, wavelength: float) -> Array:
        """The `SlopeMoments` of some `paths`."""
        under, analysis, first, second, places = self._tables
        _, functions, reach = analysis.shape
        count, pixels, _ = paths.shape
        fields = _fields(self._gpu, paths, amplitudes, wavelength)

        patches = self._gpu.empty(count, len(places) * functions**2, 2)
        sizes = pixels, reach, functions, len(places)
        launch = self._kernels["lenslet_patches"]
        launch(count, patches.shape[1], fields, under, analysis, places, *sizes, patches)

        slopes = 2 * len(places)
        out = self._gpu.empty(count, 2, slopes)
        launch = self._kernels["lenslet_moments"]
        launch(count, slopes, patches, first, second, functions, slopes, out)
        return out
