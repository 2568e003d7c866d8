"""Measures lifetimes in a user's own series of images."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from aosim import machine
from aosim.analysis.analyzer import SPECTRUM_FRAMES, Analyzer, analyzer_bytes
from aosim.analysis.lifetime import LifetimeEstimate, estimate_lifetime
from aosim.cpu.device import CPU
from aosim.errors import InputError, warn
from aosim.results import folder, saving
from aosim.scenario.checks import FEWEST_FRAMES
from aosim.scenario.cubes import open_cube
from aosim.scenario.schema import RATE

_BLOCK_VALUES = 1 << 21
_SPECTRUM_VALUES = 1 << 26  # large frames get shorter transforms, to keep the memory in bounds


def measure_lifetime(cube: Any, rate: Any) -> LifetimeEstimate:
    """The lifetime and related statistics of each pixel of `cube` [time, ...], at `rate` [Hz].

    The cube is read in blocks, so a memory map may be larger than memory.
    """
    estimate = _measure(cube, _read_rate(rate), lambda done, total: None)
    for doubt in estimate.warnings:
        warn(doubt)
    return estimate


def measure_file(
    path: Path, rate: Any, out: Path, force: bool, progress: Callable[[int, int], None]
) -> LifetimeEstimate:
    """Measure a .npy or FITS cube, and write the result and its report to the folder `out`."""
    hertz = _read_rate(rate)
    folder.require_free(out, saving.MEASUREMENT_ENTRIES, force)
    with open_cube(path) as cube, folder.staging(out, force) as staging:
        try:
            estimate = _measure(cube, hertz, progress)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        saving.save_measurement(estimate, path.name, cube.shape[0], hertz, staging)
    for doubt in estimate.warnings:
        warn(doubt)
    return estimate


def _read_rate(rate: Any) -> float:
    try:
        return RATE(rate)
    except ValueError as error:
        raise InputError(f"rate: {error}") from None


def _measure(cube: Any, rate: float, progress: Callable[[int, int], None]) -> LifetimeEstimate:
    if not hasattr(cube, "shape"):
        cube = np.asarray(cube)
    if np.dtype(cube.dtype).kind not in "buif":
        raise InputError(f"the cube holds {cube.dtype}. Give real intensities.")
    frames, *shape = cube.shape or (0,)
    series = math.prod(shape)
    if frames < FEWEST_FRAMES or not series:
        raise InputError(
            f"the cube has the shape {tuple(cube.shape)}. Give at least {FEWEST_FRAMES} frames of "
            "at least one pixel, with time as the first axis."
        )
    affordable = 1 << max(8, (_SPECTRUM_VALUES // series).bit_length() - 1)
    length = min(SPECTRUM_FRAMES, affordable, frames - frames % 2)
    needed = 2 * analyzer_bytes(series, frames, length, itemsize=8)
    if needed > (free := machine.free_memory()):
        raise InputError(
            f"frames of {series} pixels need about {machine.size_text(needed)} of memory, and "
            f"{machine.size_text(free)} is free. Crop or bin them."
        )
    analyzer = Analyzer(CPU, (1, 1, series), frames, length, np.float64)
    step = max(1, _BLOCK_VALUES // series)
    for start in range(0, frames, step):
        block = np.ma.filled(
            np.ma.asarray(cube[start : min(start + step, frames)], np.float64), np.nan
        )
        if not (finite := np.isfinite(block)).all():
            frame, *pixel = np.argwhere(~finite)[0].tolist()
            raise InputError(
                f"frame {start + frame} has a NaN, infinite or masked value at {tuple(pixel)}. "
                "Fill or crop such pixels first."
            )
        analyzer.add(np.array(block.reshape(len(block), series), order="C"))
        progress(start + len(block), frames)
    return estimate_lifetime(analyzer.finish()[0], rate, tuple(shape))
