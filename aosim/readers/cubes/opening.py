"""From the names that a user gives to pieces, in order."""

import glob
import lzma
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from aosim.errors import InputError
from aosim.readers.cubes.fits_files import fits_pieces
from aosim.readers.cubes.pieces import Piece, array_piece
from aosim.readers.cubes.stores import is_store, zarr_piece
from aosim.support import machine
from aosim.support.arrays import Array

_IMAGE_NAME = re.compile(r"[^.].*\.(np[yz]|(fits?|fts)(\.(gz|fz|bz2|xz))?|fz)", re.I)
_ERRORS = OSError, ValueError, TypeError, LookupError, EOFError, RuntimeError


def natural_order(path: Path) -> list[Any]:
    """A sorting key by which frame 2 comes before frame 10."""
    return [int(x) if i % 2 else x for i, x in enumerate(re.split(r"(\d+)", str(path).lower()))]


def expand(given: Sequence[Path]) -> list[Path]:
    """Folders and patterns as their files, and all in natural order."""
    paths = []
    for path in given:
        found = [path]
        if path.is_dir() and not is_store(path):
            found = [x for x in path.iterdir() if _IMAGE_NAME.fullmatch(x.name)]
        elif not path.exists() and glob.has_magic(str(path)):  # not every shell expands them
            found = list(map(Path, glob.glob(str(path))))  # noqa: PTH207
        if not found:
            raise InputError(f"{path}: has no .fits or .npy files. Check its path.")
        paths += found
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError(f"{given[0]}: a file is given twice. Give each once.")
    return sorted(paths, key=natural_order)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """A context that reports any error in reading as the file's."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about cards that we do not use
            yield
    except InputError:
        raise
    except (*_ERRORS, OverflowError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or str(error).split(". ")[0]
        raise InputError(
            f"{name}: cannot be read as a cube ({cause}). Give a whole NumPy, FITS or Zarr file."
        ) from None


def open_pieces(path: Path, part: str | None, is_alone: bool) -> list[Piece]:
    """The frames of one file or store, not yet read.

    `part` picks an HDU or a Zarr array. A file that is not alone may be a single frame.
    """
    with reading(str(path)):
        if path.is_dir():
            pieces = [zarr_piece(path, part)]
        else:
            with path.open("rb") as file:
                magic = file.read(6)
            if magic == np.lib.format.MAGIC_PREFIX:
                pieces = [_npy_piece(path, part)]
            elif magic.startswith(b"PK"):
                pieces = [_npz_piece(path, part)]
            else:
                pieces = fits_pieces(path, part, magic)
    if len(pieces[0].shape) != 2 or (is_alone and sum(x.frames for x in pieces) == 1):
        shape = (pieces[0].frames, *pieces[0].shape)[pieces[0].frames == 1 :]
        raise InputError(
            f"{path}: has the shape {shape}. Give a cube of [time, y, x], or many frames."
        )
    return pieces


def _npy_piece(path: Path, part: str | None) -> Piece:
    if part is not None:
        raise InputError(f"--hdu: {path} has only one array. Leave the option out.")

    def load() -> Array:
        data = np.load(path, mmap_mode="r")
        return data[None] if data.ndim == 2 else data

    return array_piece(str(path), load)


def _array_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    version = np.lib.format.read_magic(file)[0]
    formats = np.lib.format
    return (formats.read_array_header_1_0 if version == 1 else formats.read_array_header_2_0)(file)


def _npz_piece(path: Path, part: str | None) -> Piece:
    """NumPy would read the whole array, so the archive's entry is read as a stream."""
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for entry in (x for x in archive.namelist() if x.endswith(".npy")):
            with archive.open(entry) as file:
                headers[entry[:-4]] = _array_header(file)
    cubes = [name for name, (shape, *_) in headers.items() if len(shape) == 3]
    cubes = cubes or [name for name, (shape, *_) in headers.items() if len(shape) == 2]
    name = part or (cubes[0] if len(cubes) == 1 else "")
    if name not in cubes:
        listed = ", ".join(cubes) or "none has three axes"
        raise InputError(f"{path}: choose one of its arrays with --array: {listed}.")
    (*leading, height, width), is_transposed, dtype = headers[name]
    frames = math.prod(leading)
    size = height * width * dtype.itemsize
    if dtype.kind not in "buif" or (is_transposed and 3 * frames * size > machine.free_memory()):
        raise InputError(f"{path}: {name} cannot be read in blocks. Save real values in C order.")

    def blocks(record: int, step: int) -> Iterator[Array]:
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
            whole = (
                np.lib.format.read_array(file).reshape(-1, height, width)
                if is_transposed
                else _array_header(file)
            )
            for start in range(0, frames, step):
                count = min(step, frames - start)
                if isinstance(whole, np.ndarray):
                    yield whole[start : start + count].astype(float)
                else:
                    values = np.frombuffer(file.read(count * size), dtype)
                    yield values.reshape(count, height, width).astype(float)

    return Piece(str(path), frames, (height, width), blocks)
