"""Recorded streams, as Zarr stores that xarray opens."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aosim.arrays import Array
from aosim.errors import InputError
from aosim.optics.fourier import mode_table
from aosim.results.folder import STREAMS
from aosim.results.types import FORMAT
from aosim.scenario import derived
from aosim.scenario.schema import Setup

CHUNK_BYTES = 1 << 22


class _Kind(NamedTuple):
    axes: tuple[str, ...]
    units: str
    description: str
    dtype: str = "float32"


_KINDS = {
    "open_loop": _Kind(("mode",), "m", "modal coefficients of the turbulence"),
    "command": _Kind(("mode",), "m", "modal coefficients of the mirror's shape during the frame"),
    "residual": _Kind(("mode",), "m", "open_loop - command"),
    "measurement": _Kind(("mode",), "m", "sensed residual, over this frame and the last"),
    "pseudo_open_loop": _Kind(("mode",), "m", "measurement + command over the same two frames"),
    "phase": _Kind(("y", "x"), "m", "residual path, less its mean over the pupil"),
    "intensity": _Kind(("n", "m"), "1", "science image, relative to the unaberrated peak"),
    "field": _Kind(("n", "m"), "1", "its complex field", "complex64"),
    "strehl": _Kind((), "1", "Strehl ratio of the true residual"),
}


def _frame_shape(setup: Setup, name: str) -> tuple[int, ...]:
    side, pixels = 2 * derived.reach(setup) + 1, setup.telescope.pixels
    sizes = {"mode": derived.modes(setup), "y": pixels, "x": pixels, "n": side, "m": side}
    return tuple(sizes[axis] for axis in _KINDS[name].axes)


def frame_bytes(setup: Setup, name: str) -> int:
    """The size of one frame of a stream."""
    return math.prod(_frame_shape(setup, name)) * np.dtype(_KINDS[name].dtype).itemsize


class StreamStore:
    """The streams that `setup` records, in a new store in `folder`. `mask` is the pupil."""

    def __init__(self, folder: Path, setup: Setup, mask: Array) -> None:
        import zarr  # slow to import, and most runs record nothing

        timing = {
            "rate_hz": setup.loop.rate,
            "delay_frames": setup.loop.delay,
            "settle_s": setup.settle,
            "science_wavelength_m": setup.science.wavelength,
        }
        attributes: dict[str, Any] = {"format": FORMAT, "seed": setup.seed, **timing}
        self._group = zarr.open_group(folder / STREAMS, mode="w", attributes=attributes)
        self._arrays = {
            name: self._add_stream(setup, name, stride)
            for name, stride in derived.strides(setup).items()
        }
        self._add_coordinates(setup, mask)
        with warnings.catch_warnings(action="ignore"):  # that Zarr 3 has not yet standardised it
            zarr.consolidate_metadata(folder / STREAMS)

    def _add_stream(self, setup: Setup, name: str, stride: int) -> Any:
        kind, shape = _KINDS[name], _frame_shape(setup, name)
        frames = range(0, derived.analysed_frames(setup).stop, stride)
        time = "time" if stride == 1 else f"time_{stride}"
        if time not in self._group:
            step = CHUNK_BYTES // 8
            axis = self._create(time, (time,), (len(frames),), (step,), "float64", {"units": "s"})
            for start in range(0, len(frames), step):
                piece = frames[start : start + step]
                seconds = np.arange(piece.start, piece.stop, stride) / setup.loop.rate
                axis[start : start + step] = seconds
        attributes = {
            "units": kind.units,
            "long_name": kind.description,
            "stride": stride,
            "rate_hz": setup.loop.rate / stride,
        }
        return self._create(
            name,
            ("realization", time, *kind.axes),
            (setup.realizations, len(frames), *shape),
            (1, max(1, CHUNK_BYTES // frame_bytes(setup, name)), *shape),
            kind.dtype,
            attributes,
        )

    def _add_coordinates(self, setup: Setup, mask: Array) -> None:
        used = {axis for name in self._arrays for axis in _KINDS[name].axes} | {"realization"}
        pixels, table = setup.telescope.pixels, mode_table(derived.order(setup))
        metres = (np.arange(pixels) - (pixels - 1) / 2) * setup.telescope.diameter / pixels
        labels = []
        for name, axes, values, units in (
            ("realization", ("realization",), np.arange(setup.realizations), "1"),
            ("mode", ("mode",), np.arange(len(table)), "1"),
            ("mode_m", ("mode",), table[:, 0], "cycles per pupil"),
            ("mode_n", ("mode",), table[:, 1], "cycles per pupil"),
            ("mode_p", ("mode",), table[:, 2], "1"),
            ("y", ("y",), metres, "m"),
            ("x", ("x",), metres, "m"),
            ("pupil", ("y", "x"), mask, "1"),
            ("n", ("n",), derived.separations(setup), "lambda/D"),
            ("m", ("m",), derived.separations(setup), "lambda/D"),
        ):
            if axes[0] in used:
                shape = values.shape
                self._create(name, axes, shape, shape, values.dtype, {"units": units})[:] = values
                labels += [name] * (name not in axes)
        if labels:
            self._group.attrs["coordinates"] = " ".join(labels)

    def _create(
        self,
        name: str,
        axes: tuple[str, ...],
        shape: tuple[int, ...],
        chunks: tuple[int, ...],
        dtype: Any,
        attributes: dict[str, Any],
    ) -> Any:
        return self._group.create_array(
            name,
            shape=shape,
            chunks=tuple(map(min, chunks, shape)),
            dtype=dtype,
            dimension_names=axes,
            attributes=attributes,
            # A lost chunk must not read as zeros; and noisy floats are not worth compressing.
            fill_value=np.nan if np.dtype(dtype).kind in "fc" else 0,
            compressors=None,
            config={"write_empty_chunks": True},
        )

    def writer(self, realizations: range) -> Callable[[str, Array], None]:
        """A function that takes a stream's next [frame, realization, ...] and writes chunks."""
        chunks = {name: _Chunker(array, realizations) for name, array in self._arrays.items()}
        return lambda name, frames: chunks[name].append(frames)


class StreamReader:
    """One realization of a stream in a case's `folder`. It keeps the chunks that it last read."""

    def __init__(self, folder: Path, name: str, realization: int) -> None:
        import zarr

        self._path, self._realization = folder / STREAMS / name, realization
        try:
            self._array = zarr.open_array(self._path, mode="r")
        except (OSError, ValueError) as error:
            raise self._damaged(error) from None
        self._chunks: dict[int, Array] = {}

    def _damaged(self, cause: object) -> InputError:
        return InputError(f"{self._path}: is damaged ({cause}). Restore it, or run it again.")

    def _chunk(self, index: int) -> Array:
        if index in self._chunks:
            return self._chunks[index]
        length = self._array.chunks[1]
        try:
            frames = np.asarray(
                self._array[self._realization, index * length : (index + 1) * length]
            )
        except (OSError, ValueError) as error:
            raise self._damaged(error) from None
        if np.isnan(frames).any():
            raise self._damaged(f"frames from {index * length} on are missing")
        return frames

    def read(self, frames: range) -> Array:
        """[frame, ...]. The first and the last frame stand in for any beyond the ends."""
        wanted = np.array(frames).clip(0, self._array.shape[1] - 1)
        chunks, rows = np.divmod(wanted, self._array.chunks[1])
        self._chunks = {index: self._chunk(index) for index in range(chunks[0], chunks[-1] + 1)}
        return np.concatenate([x[rows[chunks == index]] for index, x in self._chunks.items()])


class _Chunker:
    def __init__(self, array: Any, realizations: range) -> None:
        self._array, self._realizations = array, slice(realizations.start, realizations.stop)
        self._buffer = np.empty((len(realizations), *array.chunks[1:]), array.dtype)
        self._written = self._held = 0

    def append(self, frames: Array) -> None:
        length = self._buffer.shape[1]
        while len(frames):
            count = min(len(frames), length - self._held)
            self._buffer[:, self._held : self._held + count] = frames[:count].swapaxes(0, 1)
            self._held, frames = self._held + count, frames[count:]
            end = self._written + self._held
            if self._held == length or end == self._array.shape[1]:
                self._array[self._realizations, self._written : end] = self._buffer[:, : self._held]
                self._written, self._held = end, 0
