"""Writes and reads the frames of a store's streams, a chunk at a time."""

from pathlib import Path
from typing import Any

import numpy as np

from aosim.errors import InputError
from aosim.support.arrays import Array


def open_array(path: Path, mode: Any) -> Any:
    """One array of a store, to be read with the `mode` "r" or changed with "r+"."""
    import zarr  # slow to import, and most runs record nothing

    from aosim.results.durable_store import DurableStore

    store = path if mode == "r" else DurableStore(path)
    return zarr.open_array(store, mode=mode).with_config({"write_empty_chunks": True})


class StreamWriter:
    """The writer of some realizations of the store at `path`.

    No chunk is shared with any other.
    """

    def __init__(self, path: Path, realizations: range) -> None:
        self._path = path
        self._realizations = slice(realizations.start, realizations.stop)
        self._chunkers: dict[str, _Chunker] = {}

    def write(self, name: str, first: int, frames: Array) -> None:
        """Take a stream's next rows [row, realization, ...], from the row `first` on."""
        if name not in self._chunkers:
            array = open_array(self._path / name, "r+")
            self._chunkers[name] = _Chunker(array, self._realizations, first)
        self._chunkers[name].append(frames)

    def flush(self) -> None:
        """Write the chunks that are only partly filled."""
        for chunker in self._chunkers.values():
            chunker.flush()


class _Chunker:
    def __init__(self, array: Any, realizations: slice, first: int) -> None:
        self._array = array
        self._realizations = realizations
        count = realizations.stop - realizations.start
        self._buffer = np.empty((count, *array.chunks[1:]), array.dtype)
        self._held = first % array.chunks[1]
        self._start = first - self._held
        if self._held:  # a resumed run goes on in the middle of a chunk
            self._buffer[:, : self._held] = array[realizations, self._start : first]

    def append(self, frames: Array) -> None:
        length = self._buffer.shape[1]
        while len(frames):
            count = min(len(frames), length - self._held)
            self._buffer[:, self._held : self._held + count] = frames[:count].swapaxes(0, 1)
            self._held += count
            frames = frames[count:]
            if self._held == length:
                self.flush()
                self._start += length
                self._held = 0

    def flush(self) -> None:
        if self._held:
            rows = slice(self._start, self._start + self._held)
            self._array[self._realizations, rows] = self._buffer[:, : self._held]


class StreamReader:
    """One realization of the stream at `path`. It keeps the chunks that it last read."""

    def __init__(self, path: Path, realization: int) -> None:
        self._path = path
        self._realization = realization
        try:
            self._array = open_array(path, "r")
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
        """Some frames [frame, ...] of the stream.

        The first and the last frame stand in for any beyond the ends.
        """
        wanted = np.array(frames).clip(0, self._array.shape[1] - 1)
        chunks, rows = np.divmod(wanted, self._array.chunks[1])
        self._chunks = {index: self._chunk(index) for index in range(chunks[0], chunks[-1] + 1)}
        return np.concatenate([x[rows[chunks == index]] for index, x in self._chunks.items()])
