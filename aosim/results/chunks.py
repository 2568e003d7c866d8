"""Writes and reads the frames of a store's streams, a chunk at a time."""

from pathlib import Path
from typing import Any

import numpy as np

from aosim.errors import InputError
from aosim.support.arrays import Array
from aosim.support.atomic import make_folder, replacing


def open_array(path: Path, mode: Any) -> Any:
    """One array of a store, to be read with the `mode` "r" or changed with "r+"."""
    import zarr  # slow to import, and most runs record nothing

    from aosim.results.durable_store import DurableStore

    store = path if mode == "r" else DurableStore(path)
    return zarr.open_array(store, mode=mode).with_config({"write_empty_chunks": True})


def chunk_path(stream: Path, record: int, number: int, frame_axes: int) -> Path:
    """The file of one chunk of a `stream`, whose frames have so many axes."""
    return stream.joinpath("c", str(record), str(number), *["0"] * frame_axes)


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
            self._chunkers[name] = _Chunker(self._path / name, self._realizations, first)
        self._chunkers[name].append(frames)

    def flush(self) -> None:
        """Write the chunks that are only partly filled."""
        for chunker in self._chunkers.values():
            chunker.flush()


class _Chunker:
    """The writer of one stream. A chunk's file is its bare values, so it needs no copy by Zarr."""

    def __init__(self, path: Path, realizations: slice, first: int) -> None:
        array = open_array(path, "r")
        self._path = path
        self._fill = array.fill_value
        self._realizations = realizations
        count = realizations.stop - realizations.start
        self._buffer = np.empty((count, *array.chunks[1:]), array.dtype.newbyteorder("<"))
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
        if not self._held:
            return
        self._buffer[:, self._held :] = self._fill
        number = self._start // self._buffer.shape[1]
        for record, chunk in enumerate(self._buffer, self._realizations.start):
            path = chunk_path(self._path, record, number, chunk.ndim - 1)
            make_folder(path.parent)
            with replacing(path) as file:
                file.write(chunk.data)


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
