"""Named arrays in .npz files that are whole or absent, whenever their writer is killed."""

import contextlib
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from aosim.errors import InputError
from aosim.results.types import FORMAT
from aosim.support.arrays import Array
from aosim.support.atomic import replacing


def write_archive(path: Path, arrays: Iterable[tuple[str, Array]]) -> None:
    """Write named arrays to one file. Unlike numpy.savez, it takes them one at a time."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for group in [("format", np.array(FORMAT))], arrays:
            for name, array in group:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.lib.format.write_array(entry, array, allow_pickle=False)


def is_whole(path: Path) -> bool:
    """Whether an archive is there, and its checksums hold."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None and "format.npy" in archive.namelist()
    except Exception:  # damage can raise almost anything
        return False


@contextlib.contextmanager
def read_archive(path: Path) -> Iterator[Mapping[str, Array]]:
    """The arrays of an archive, each of which is read when it is asked for."""
    with np.load(path) as arrays:
        if arrays["format"] > FORMAT:
            raise InputError(f"{path}: has the newer format {arrays['format']}. Upgrade aosim.")
        yield arrays


def section(arrays: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    """The arrays whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
