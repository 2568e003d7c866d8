"""A CUDA card as a `Device`.

One thread queues all the work on one stream, so kernels run in the order of the calls. The only
other stream carries copies to the host.
"""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import cupy
import cupyx
import numpy as np

from aosim.backends.device import (
    TRANSFER_BYTES,
    CellTables,
    DetectorTables,
    FilterBank,
    ImagingTables,
    LensletMomentTables,
    LensletTables,
    Moments,
    PyramidMomentTables,
    PyramidTables,
    Rounded,
    WaveBank,
    dense,
)
from aosim.backends.gpu import products
from aosim.backends.gpu.launcher import THREADS, compile_kernels
from aosim.backends.gpu.moments import LensletMoments, PyramidMoments
from aosim.backends.gpu.pyramid import PyramidImager
from aosim.errors import InputError, SimulationError, UnusableCard
from aosim.support.arrays import Array, require_float32, round_up

_TILES = 8  # of series, however many there are: it bounds both the launches and cuFFT's memory
_NOISE_SPAN = 128  # columns that one warp of `normal_table` fills
_PLANS = 512  # that cuFFT may keep. Each band of each layer has two, and CuPy's 16 are too few.
_OLDEST_CARDS = {12: (5, 0), 13: (7, 5)}  # the compute capability that each CUDA can compile for
_MEAN_PARTS = 64  # blocks that share the mean of one image
_SHARED_PLANS = 64  # more than these are of episodes that have shapes of their own
_STRIP = 4  # rows per thread of `shift_and_sum`


def _require_usable(name: str, capability: tuple[int, int], cuda: int) -> None:
    if os.environ.get("CUPY_TF32", "0") not in ("", "0"):
        raise UnusableCard(
            "CUPY_TF32 is set, and TF32 has too few digits for faint speckles. Unset it"
        )
    if capability < _OLDEST_CARDS.get(cuda, _OLDEST_CARDS[13]):
        cure = "Use a newer card"
        if capability >= _OLDEST_CARDS[12]:
            cure = 'Run pip uninstall cupy-cuda13x, and in aosim\'s folder pip install ".[cuda12]"'
        raise UnusableCard(
            f"the {name} has the compute capability {capability[0]}.{capability[1]}, which is too "
            f"old for CUDA {cuda}. {cure}"
        )


class Gpu:
    """CUDA card number `index`, as a `Device`.

    Making one tries all that a run needs, and raises if any is missing.
    """

    kind = "gpu"
    xp = cupy
    fft = cupy.fft
    matrix = staticmethod(products.product)
    serial_matrix = staticmethod(products.DenseProduct)
    transform = staticmethod(products.transform)

    def __init__(self, index: int) -> None:
        count = cupy.cuda.runtime.getDeviceCount()
        if 0 < count <= index:
            raise InputError(f"device: there is no gpu:{index}. Give gpu:0 to gpu:{count - 1}.")
        runtime = cupy.cuda.runtime
        self._card = cupy.cuda.Device(index)
        facts = runtime.getDeviceProperties(index)
        cuda = runtime.runtimeGetVersion()
        self.name = facts["name"].decode()
        capability = (facts["major"], facts["minor"])
        _require_usable(self.name, capability, cuda // 1000)
        #: All that decides what machine code runs.
        self.identity = self.name, capability, runtime.driverGetVersion(), cuda, cupy.__version__
        with self.select():
            self._transfer = cupyx.empty_pinned(TRANSFER_BYTES, "u1")
            self._lock = threading.Lock()
            self._kernels = compile_kernels()
            self._copies = cupy.cuda.Stream(non_blocking=True)
            trial = cupy.ones((2, 2), np.float32)
            self.fetch(cupy.fft.rfft(trial @ trial))

    @contextlib.contextmanager
    def activate(self) -> Iterator[None]:
        """A context in which to use the device, which frees its memory at the end."""
        with self.select():
            try:
                yield
            except cupy.cuda.memory.OutOfMemoryError as error:
                raise SimulationError(
                    f"The GPU ran out of memory ({error}) Free it of other programs, or use "
                    "--device cpu."
                ) from None
            finally:
                self._copies.synchronize()  # before any array that is being copied can be freed
                cupy.fft.config.get_plan_cache().clear()
                cupy.get_default_memory_pool().free_all_blocks()
                cupy.get_default_pinned_memory_pool().free_all_blocks()

    @contextlib.contextmanager
    def select(self) -> Iterator[None]:
        """A context for one short piece of work, after which nothing is freed."""
        runtime = cupy.cuda.runtime
        ours = self._card.id
        before = runtime.getDevice()
        # Going back to a card that this thread has never used would open a context on it.
        goes_back = before != ours and cupy.cuda.driver.ctxGetCurrent()
        runtime.setDevice(ours)
        plans = cupy.fft.config.get_plan_cache()
        if 0 <= plans.get_size() < _PLANS:
            plans.set_size(_PLANS)
        try:
            yield
        finally:
            if goes_back:
                runtime.setDevice(before)

    @contextlib.contextmanager
    def task(self, has_episodes: bool) -> Iterator[None]:
        """A context for one task within `activate`, after which its FFT plans are dropped.

        Those that a batch of episodes shares are kept for the next batch.
        """
        try:
            yield
        finally:
            plans = cupy.fft.config.get_plan_cache()
            if not has_episodes or plans.get_curr_size() > _SHARED_PLANS:
                plans.clear()

    def free_memory(self) -> int:
        """The device's free memory, in bytes."""
        with self.select():
            return int(self._card.mem_info[0] + cupy.get_default_memory_pool().free_bytes())

    def chunk_frames(self, pixels: int) -> int:
        """How many frames of `pixels` pixels in all to carry through the kernels together."""
        return 1 << 30  # always a whole block

    def tile_lanes(self, series: int) -> int:
        """How many of `series` time series to Fourier transform together."""
        return round_up(math.ceil(series / _TILES), 32)

    def empty(self, *shape: int) -> Array:
        """An uninitialised float32 array on the device."""
        return cupy.empty(shape, np.float32)

    def zeros(self, *shape: int) -> Array:
        """A float32 array of zeros on the device."""
        return cupy.zeros(shape, np.float32)

    def upload(self, array: Array) -> Array:
        """A host array of any type, on the device."""
        if array.nbytes <= TRANSFER_BYTES:  # CuPy pins a copy, and its pool keeps that memory
            return cupy.asarray(array, order="C")
        out = cupy.empty(array.shape, array.dtype)
        self.store(array, out)
        return out

    def _pieces(self, host: Array, device: Array) -> Iterator[tuple[Array, Array, Any]]:
        """Matching pieces of a host array, of the pinned buffer, and of an array on the card."""
        pinned = self._transfer.view(host.dtype)
        host = host.reshape(-1)
        device = device.reshape(-1)
        for start in range(0, len(host), len(pinned)):
            piece = slice(start, start + len(pinned))
            yield host[piece], pinned[: len(host[piece])], device[piece]

    def fetch(self, array: Array) -> Array:
        """An array in the host's ordinary memory, now."""
        out = np.empty(array.shape, array.dtype)
        with self._lock:
            for host, pinned, device in self._pieces(out, cupy.ascontiguousarray(array)):
                host[...] = device.get(out=pinned)
        return out

    def store(self, values: Array, out: Array) -> None:
        """Copy a host array of any size into one on the device."""
        whole = out if out.flags.c_contiguous else cupy.empty(out.shape, out.dtype)
        with self._lock:
            for host, pinned, device in self._pieces(np.asarray(values, out.dtype), whole):
                pinned[...] = host
                device.set(pinned)
                cupy.cuda.get_current_stream().synchronize()  # before the buffer is filled again
        if whole is not out:
            out[...] = whole

    def download(self, array: Array) -> Callable[[], Array]:
        """Start copying to the host."""
        source = cupy.ascontiguousarray(array)
        host = cupyx.empty_pinned(source.shape, source.dtype)
        self._copies.wait_event(cupy.cuda.get_current_stream().record())
        source.get(stream=self._copies, out=host, blocking=False)
        done = self._copies.record()

        # Holding `source` keeps the pool from handing its memory to a kernel during the copy.
        def wait(source: Array = source) -> Array:
            done.synchronize()
            return host

        return wait

    def normal_table(self, keys: Array, top: int, left: int, rows: int, columns: int) -> Array:
        """A window [key, row, column] of each stream's endless table of unit normal deviates."""
        table = self.empty(len(keys), rows, columns)
        counters = round_up(left % _NOISE_SPAN + columns, _NOISE_SPAN) // 4
        launch = self._kernels["normal_table"]
        launch(len(keys) * rows, counters, keys, top, left, rows, columns, table)
        return table

    def normal_windows(self, keys: Array, corners: Array, rows: int, columns: int) -> Array:
        """The same with each key's own corner."""
        table = self.empty(len(keys), rows, columns)
        counters = round_up(_NOISE_SPAN - 1 + columns, _NOISE_SPAN) // 4
        launch = self._kernels["normal_windows"]
        launch(len(keys) * rows, counters, keys, corners, rows, columns, table)
        return table

    def rounded_matrix(self, matrix: Rounded) -> products.DenseProduct:
        """The same values as a CPU's, in float32, which a card reads fast enough."""
        return products.DenseProduct(dense(matrix.values()))

    def shift_and_sum(
        self, patches: Array, cells: Array, weights: Array, spans: Array, out: Array
    ) -> None:
        """Evaluate the layers' splines, and sum them in `out`."""
        runs, layers, _, _ = patches.shape
        pixels = len(spans)
        frames = len(cells)
        width = round_up(pixels)
        require_float32(weights, frames, layers, 2, 4)
        require_float32(out, frames, runs, pixels, width)
        threads = math.ceil(pixels / _STRIP) * width
        launch = self._kernels["shift_and_sum"]
        launch(frames * runs, threads, patches, cells, weights, *patches.shape, pixels, width, out)

    def fold(self, images: Array, mask: Array, weight: Array, out: Array) -> None:
        """Split `images` [image, pixels, padded] into parity sectors [image, 4, half, padded]."""
        count, pixels, pitch = images.shape
        require_float32(out, count, 4, (pixels + 1) // 2, mask.shape[1])
        launch = self._kernels["fold"]
        launch(count, THREADS, images, mask, weight, pixels, pitch, mask.shape[1], out)

    def combine_waves(
        self, vectors: Array, positions: Array, scales: Array, signs: Array, out: Array
    ) -> None:
        """Turn separable waves into the modes cos - sin and cos + sin."""
        count, _, size = vectors.shape
        frequencies = len(positions)
        require_float32(out, count, 2 * frequencies)
        launch = self._kernels["combine_waves"]
        launch(count, frequencies, vectors, positions, scales, signs, size, frequencies, out)

    def focal_field(
        self,
        opd: Array,
        amplitudes: Array,
        wavelength: float,
        tables: ImagingTables,
        remove_mean: bool,
        field: Array,
        intensity: Array,
        peak: Array,
    ) -> None:
        """Image the folded paths `opd` [image, 4, half, padded], in the unit of `wavelength`."""
        mask, left, right, flat_field = tables
        count = len(opd)
        reach = len(flat_field) - 1
        width = flat_field.shape[1]
        side = 2 * reach + 1
        require_float32(opd, count, 4, *mask.shape)
        require_float32(field, count if len(field) else 0, side, side, 2)
        require_float32(intensity, count, side, side)
        require_float32(peak, count)
        pupil = self.empty(2 * count, 4, *mask.shape)
        sums = self.empty(2 * count, 4, reach + 1, width)
        require_float32(amplitudes, count if len(amplitudes) else 0, 4, *mask.shape)
        light = opd, amplitudes, len(amplitudes) > 0, mask, 1 / wavelength
        self._kernels["pupil_field"](count, mask.size, *light, mask.size, pupil)
        self.transform(left, pupil, right, sums)
        settings = reach, width, remove_mean, len(field) > 0
        launch = self._kernels["coronagraph"]
        launch(count, side**2, sums, flat_field, *settings, field, intensity, peak)

    def pyramid(self, tables: PyramidTables) -> PyramidImager:
        """The function from complex64 fields [image, y, x] to a pyramid's images of them."""
        return PyramidImager(self._kernels, self.upload, tables)

    def lenslet_images(self, fields: Array, tables: LensletTables, out: Array) -> None:
        """Focus the complex64 `fields` [image, y, x] through each lenslet, and bin their light."""
        count, reach = tables.under.shape
        side, samples = tables.binning.shape
        require_float32(out, len(fields), count * side, count * side)
        spots = self.empty(len(fields), (count * samples) ** 2)
        sizes = (count, samples)
        optics = fields.view(np.float32), tables.under, tables.focusing, fields.shape[1], reach
        self._kernels["lenslet_spots"](len(fields), spots.shape[1], *optics, *sizes, spots)
        launch = self._kernels["lenslet_pixels"]
        launch(len(fields), (count * side) ** 2, spots, tables.binning, side, *sizes, out)

    def pyramid_moments(self, tables: PyramidMomentTables) -> PyramidMoments:
        """The function that gives a pyramid's slopes without its image."""
        return PyramidMoments(self, self._kernels, tables)

    def lenslet_moments(self, tables: LensletMomentTables) -> LensletMoments:
        """The function that gives a Shack-Hartmann's slopes without its spots."""
        return LensletMoments(self, self._kernels, tables)

    def centre(self, images: Array, weight: Array, out: Array) -> None:
        """Take their mean from `images` [image, y, x or padded x], and blank them off the pupil."""
        require_float32(out, len(images), *weight.shape)
        parts = min(_MEAN_PARTS, math.ceil(weight.size / (4 * THREADS)))
        means = self.empty(len(images), parts)
        inputs = images, weight, *images.shape[1:], parts, means
        self._kernels["mean_parts"](len(images), parts * THREADS, *inputs)
        self._kernels["centre"](len(images), weight.size, *inputs, out)

    def pupil_fields(self, paths: Array, amplitudes: Array, wavelength: float, out: Array) -> None:
        """Write amplitudes × exp(2πi paths / wavelength) to `out` [image, pixel, 2]."""
        require_float32(out, *paths.shape, 2)
        sizes = len(amplitudes), paths.shape[1]
        self._kernels["pupil_fields"](*paths.shape, paths, amplitudes, 1 / wavelength, *sizes, out)

    def detect(
        self,
        images: Array,
        is_first: bool,
        deviates: Array,
        detector: DetectorTables,
        previous: Array,
        out: Array,
    ) -> None:
        """Average `images` [frame, loop, pixel] over each frame and the last, and add noise."""
        frames, loops, pixels = images.shape
        require_float32(out, frames, loops, pixels)
        sizes = frames, *deviates.shape[1:3], pixels
        self._kernels["detect"](
            loops, pixels, images, is_first, deviates, *detector, *sizes, previous, out
        )

    def detect_slopes(
        self,
        moments: Array,
        is_first: bool,
        deviates: Array,
        detector: DetectorTables,
        previous: Array,
        out: Array,
    ) -> None:
        """Average `moments` [frame, loop, 2, slope] over each frame and the last, and add noise."""
        frames, loops, slopes = out.shape
        require_float32(moments, frames, loops, 2, slopes)
        inputs = moments, is_first, deviates, *detector[:3], frames, deviates.shape[1], slopes
        self._kernels["detect_slopes"](loops, slopes, *inputs, previous, out)

    def cell_signals(
        self, images: Array, tables: CellTables, thresholds: Array, out: Array, light: Array
    ) -> None:
        """Sum the pixels of `images` [image, pixel] into `out` [image, cell, signal]."""
        count, size = tables.cells.shape
        signals = len(tables.weights) - 1
        require_float32(out, len(images), count, signals)
        require_float32(light, len(images), count)
        sizes = len(thresholds), images.shape[1], count, size, signals
        self._kernels["cell_signals"](
            len(images), count, images, *tables, thresholds, *sizes, out, light
        )

    def spread_actuators(self, drives: Array, cells: Array, weights: Array, out: Array) -> None:
        """Sum 8 by 8 of `drives` [image, y, x] for each of `out` [image, pixel]."""
        require_float32(out, len(drives), cells.shape[1])
        launch = self._kernels["spread_actuators"]
        sizes = (*drives.shape[1:], *cells.shape)
        launch(len(drives), cells.shape[1], drives, cells, weights, *sizes, out)

    def apply_delay(
        self,
        requests: Array,
        skips: Array,
        shares: Array,
        memory: float,
        mean_memory: float,
        dither: Array,
        state: Array,
        out: Array,
    ) -> None:
        """Turn `requests` into the commands `out`, through the delay and the mirror's response."""
        frames, cases, runs, modes = out.shape
        inputs = requests, skips, shares, memory, mean_memory, dither, len(dither) > 0
        self._kernels["apply_delay"](cases * runs, modes, *inputs, frames, runs, modes, state, out)

    def sense(
        self,
        turbulence: Array,
        noise: Array,
        noise_rms: Array,
        gains: Array,
        seen_command: Array,
        is_first: bool,
        previous: Array,
        out: Array,
    ) -> None:
        """Average the residual over each frame and the last, times `gains`, and add noise."""
        frames, cases, runs, modes = out.shape
        inputs = turbulence, noise, noise_rms, gains, seen_command, is_first
        self._kernels["sense"](cases * runs, modes, *inputs, frames, runs, modes, previous, out)

    def filter_modes(
        self,
        first_frame: int,
        measurement: Array,
        command: Array,
        seen_command: Array,
        leak: float,
        bank: FilterBank,
        out: Array,
    ) -> None:
        """Run each mode's recursive filter over a few frames."""
        frames, cases, runs, modes = out.shape
        inputs = first_frame, measurement, command, seen_command, leak
        sizes = frames, runs, bank.history.shape[2], modes
        self._kernels["filter_modes"](cases * runs, modes, *inputs, *bank, *sizes, out)

    def predict_waves(
        self, first_frame: int, seen: Array, gain: float, bank: WaveBank, waves: Array, out: Array
    ) -> None:
        """Filter each complex Fourier coefficient of the pseudo-open-loop measurement `seen`."""
        frames, cases, runs, modes = out.shape
        depth, _, size = bank.history.shape[2:]
        require_float32(waves, frames, cases, runs, 4 * size)
        launch = self._kernels["predict_waves"]
        sizes = (frames, runs, depth, size, modes)
        launch(cases * runs, max(modes, size), first_frame, seen, gain, *bank, *sizes, waves, out)

    def accumulate_moments(
        self, samples: Array, first_frame: int, bin_frames: int, moments: Moments
    ) -> None:
        """Add `samples` [frame, series]."""
        levels, series = moments.sums.shape
        require_float32(samples, len(samples), series)
        sizes = len(samples), series, levels, bin_frames, len(moments.bins)
        self._kernels["accumulate_moments"](1, series, samples, first_frame, *sizes, *moments)

    def fill_tiles(self, samples: Array, first_frame: int, offset: Array, tiles: Array) -> None:
        """Write `samples` [frame, series], less `offset`, into the ring [tile, frame, lane]."""
        series = len(offset)
        _, length, lanes = tiles.shape
        require_float32(samples, len(samples), series)
        slot = first_frame % length
        launch = self._kernels["fill_tiles"]
        launch(len(samples), series, samples, offset, slot, series, length, lanes, tiles)

    def taper_tile(self, tile: Array, oldest: int, window: Array, out: Array) -> None:
        """Unroll the ring `tile` [frame, lane] from its `oldest` frame, times `window` [frame]."""
        length, lanes = tile.shape
        require_float32(out, length, lanes)
        self._kernels["taper_tile"](len(window), lanes, tile, window, oldest, length, lanes, out)

    def add_power(self, spectrum: Array, power: Array) -> None:
        """Add |spectrum|² to the float64 `power`."""
        bins, lanes = power.shape
        pairs = cupy.ascontiguousarray(spectrum).view(np.float32)
        require_float32(pairs, bins, 2 * lanes)
        self._kernels["add_power"](bins, lanes, pairs, lanes, power)
