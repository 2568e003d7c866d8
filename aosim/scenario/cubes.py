"""Opens users' image cubes without reading them whole."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from aosim.errors import InputError


class _Frames:
    """A cube on disk, whose faults in reading are reported as the file's."""

    def __init__(self, data: Any) -> None:
        self._data = data
        self.shape = tuple(data.shape)
        self.dtype = np.asarray(data[-1:]).dtype  # a truncated file fails here, not at the end

    def __getitem__(self, frames: slice) -> Any:
        try:
            return self._data[frames]
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"is damaged after frame {frames.start} ({error}).") from None


@contextmanager
def open_cube(path: Path) -> Iterator[Any]:
    """A .npy array, or the first FITS HDU with three axes, as something sliceable by frame."""
    with ExitStack() as stack:
        try:
            with path.open("rb") as file:
                is_npy = file.read(6) == np.lib.format.MAGIC_PREFIX
            with warnings.catch_warnings(action="ignore"):  # about headers that we do not use
                data = np.load(path, mmap_mode="r") if is_npy else _fits_cube(path, stack)
                frames = None if data is None else _Frames(data)
        except (OSError, ValueError, TypeError, IndexError, EOFError) as error:
            cause = getattr(error, "strerror", None) or str(error).split(". ")[0]
            raise InputError(
                f"{path}: cannot be read as a cube ({cause}). Give a complete .npy or FITS file."
            ) from None
        if frames is None:
            raise InputError(f"{path}: no HDU has three axes. Give a cube of [time, y, x].")
        if len(frames.shape) != 3:
            raise InputError(f"{path}: has the shape {frames.shape}. Give a cube of [time, y, x].")
        yield frames


def _fits_cube(path: Path, stack: ExitStack) -> Any:
    from astropy.io import fits

    for unit in stack.enter_context(fits.open(path, memmap=False)):
        if unit.is_image and len(unit.shape) == 3:
            return unit.section
    return None
