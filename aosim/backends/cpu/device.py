"""The CPU as a `Device`."""

import contextlib
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from aosim.backends.cpu import (
    actuators,
    detector,
    fold,
    image,
    lenslet_moments,
    lenslets,
    named_modes,
    panels,
    pyramid,
    pyramid_moments,
    random,
    rounded,
    separable,
    serial,
    shift,
    statistics,
    waves,
    whole_pupil,
)
from aosim.backends.device import Device
from aosim.support import arrays, machine
from aosim.support.arrays import Array

_CHUNK_PIXELS = 1 << 18  # handled at once, so that they stay in the cache


class Cpu:
    """The CPU as a `Device`: NumPy, and kernels that Numba compiles."""

    kind = "cpu"
    name = platform.machine()
    xp: Any = np
    fft = scipy.fft

    activate = select = staticmethod(contextlib.nullcontext)
    free_memory = staticmethod(machine.free_memory)
    empty = staticmethod(arrays.empty)
    zeros = staticmethod(arrays.zeros)
    matrix = serial_matrix = staticmethod(panels.PanelProduct)
    rounded_matrix = staticmethod(rounded.RoundedProduct)
    normal_table = staticmethod(random.normal_table)
    normal_windows = staticmethod(random.normal_windows)
    shift_and_sum = staticmethod(shift.shift_and_sum)
    fold = staticmethod(fold.fold)
    transform = staticmethod(separable.transform)
    combine_waves = staticmethod(named_modes.combine_waves)
    focal_field = staticmethod(image.focal_field)
    pyramid = staticmethod(pyramid.PyramidImager)
    lenslet_images = staticmethod(lenslets.lenslet_images)
    pyramid_moments = staticmethod(pyramid_moments.PyramidMoments)
    lenslet_moments = staticmethod(lenslet_moments.LensletMoments)
    centre = staticmethod(whole_pupil.centre)
    pupil_fields = staticmethod(whole_pupil.pupil_fields)
    detect = staticmethod(detector.detect)
    detect_slopes = staticmethod(detector.detect_slopes)
    cell_signals = staticmethod(detector.cell_signals)
    spread_actuators = staticmethod(actuators.spread_actuators)
    apply_delay = staticmethod(serial.apply_delay)
    sense = staticmethod(serial.sense)
    filter_modes = staticmethod(serial.filter_modes)
    predict_waves = staticmethod(waves.predict_waves)
    accumulate_moments = staticmethod(statistics.accumulate_moments)
    fill_tiles = staticmethod(statistics.fill_tiles)
    taper_tile = staticmethod(statistics.taper_tile)
    add_power = staticmethod(statistics.add_power)

    def task(self, has_episodes: bool) -> contextlib.nullcontext[None]:
        """A context for one task, which needs nothing on a CPU."""
        return contextlib.nullcontext()

    def chunk_frames(self, pixels: int) -> int:
        """How many frames of `pixels` pixels in all to carry through the kernels together."""
        return max(1, min(128, _CHUNK_PIXELS // pixels))

    def tile_lanes(self, series: int) -> int:
        """How many of `series` time series to Fourier transform together."""
        return statistics.TILE_LANES

    def upload(self, array: Array) -> Array:
        """A host array of any type, on the device."""
        return np.ascontiguousarray(array)

    def download(self, array: Array) -> Callable[[], Array]:
        """Start copying to the host."""
        return lambda: array

    def fetch(self, array: Array) -> Array:
        """An array in the host's ordinary memory, now."""
        return array

    def store(self, values: Array, out: Array) -> None:
        """Copy a host array into one on the device."""
        out[...] = values


CPU: Device = Cpu()  # it has no state, so one serves all
