"""Recorded streams, as Zarr stores that xarray opens."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aosim.optics.fourier import mode_table
from aosim.results.chunks import chunk_path
from aosim.results.types import FORMAT
from aosim.scenario.cases import CaseSpec
from aosim.scenario.instrument import Instrument
from aosim.support.arrays import Array
from aosim.support.atomic import make_folder

CHUNK_BYTES = 1 << 22
CHUNK_FRAMES = 256  # so that a short window at a random time reads little else

_SMALLEST_CHUNK_BYTES = 1 << 16
_COORDINATE_CHUNK = 4096  # whatever the length, so that a set keeps its chunks when it grows


class _Kind(NamedTuple):
    axes: tuple[str, ...]
    units: str
    description: str
    dtype: str = "float32"


class Variable(NamedTuple):
    """An array of a store that is not a stream."""

    name: str
    axes: tuple[str, ...]
    values: Array
    units: str


_KINDS = {
    "open_loop": _Kind(("mode",), "m", "modal coefficients of the turbulence"),
    "command": _Kind(("mode",), "m", "modal coefficients of the mirror's shape during the frame"),
    "residual": _Kind(("mode",), "m", "open_loop less the modes of the mirror's true shape"),
    "measurement": _Kind(("mode",), "m", "sensed residual, over this frame and the last"),
    "pseudo_open_loop": _Kind(("mode",), "m", "measurement + command over the same two frames"),
    "dither": _Kind(("mode",), "m", "the random part of command"),
    "phase": _Kind(("y", "x"), "m", "residual path, less its mean over the pupil"),
    "intensity": _Kind(("n", "m"), "1", "science image, relative to the unaberrated peak"),
    "field": _Kind(("n", "m"), "1", "its complex field", "complex64"),
    "strehl": _Kind((), "1", "Strehl ratio of the true residual"),
    "sensor_image": _Kind(
        ("sensor_y", "sensor_x"),
        "electron",
        "the sensor's frame, over this frame and the last",
    ),
    "counts": _Kind(("n", "m"), "electron", "exposure of the science detector"),
}


def _frame_shape(case: CaseSpec, name: str) -> tuple[int, ...]:
    instrument = case.instrument
    sizes = {"mode": instrument.modes}
    sizes |= dict.fromkeys(("y", "x"), instrument.pupil.pixels)
    sizes |= dict.fromkeys(("n", "m"), instrument.science.side)
    sizes |= dict.fromkeys(("sensor_y", "sensor_x"), instrument.stage.sensor.side(instrument.pupil))
    return tuple(sizes[axis] for axis in _KINDS[name].axes)


def frame_bytes(case: CaseSpec, name: str) -> int:
    """The size of one frame of a stream."""
    return math.prod(_frame_shape(case, name)) * np.dtype(_KINDS[name].dtype).itemsize


def _length(case: CaseSpec, name: str) -> int:
    """A row that is a mean is left out unless all its frames are in the run."""
    last = case.frames - case.frames_averaged(name)
    return last // case.strides()[name] + 1


def _chunk_frames(case: CaseSpec, name: str) -> int:
    """Chunks share the frames evenly, because the last takes a whole chunk's room on disk."""
    size = frame_bytes(case, name)
    length = _length(case, name)
    most = max(1, min(max(CHUNK_FRAMES, _SMALLEST_CHUNK_BYTES // size), CHUNK_BYTES // size))
    return math.ceil(length / math.ceil(length / most))


def stored_bytes(case: CaseSpec) -> int:
    """The size on disk of all the streams of one realization."""
    total = 0
    for name in case.strides():
        frames = _chunk_frames(case, name)
        chunks = math.ceil(_length(case, name) / frames)
        total += 8192 + chunks * (frames * frame_bytes(case, name) + 4096)
    return total


def lost_chunks(store: Path, case: CaseSpec, record: int, frames: int) -> list[Path]:
    """The files of one `record`'s first `frames` frames that are missing or cut short."""
    lost = []
    for name, stride in case.strides().items():
        rows = (frames - case.frames_averaged(name)) // stride + 1
        length = _chunk_frames(case, name)
        for chunk in range(math.ceil(rows / length)):
            path = chunk_path(store / name, record, chunk, len(_KINDS[name].axes))
            if not path.is_file() or path.stat().st_size != length * frame_bytes(case, name):
                lost.append(path)
    return lost


def _create(
    group: Any,
    name: str,
    axes: tuple[str, ...],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: Any,
    attributes: dict[str, Any],
) -> Any:
    kind = np.dtype(dtype).kind
    return group.create_array(
        name,
        shape=shape,
        chunks=chunks,
        dtype=str if kind == "U" else dtype,
        dimension_names=axes,
        attributes=attributes,
        # A lost chunk must not read as zeros; and noisy floats are not worth compressing.
        fill_value={"f": np.nan, "c": np.nan, "U": ""}.get(kind, 0),
        compressors=None,
        config={"write_empty_chunks": True},
    )


def _add_stream(group: Any, case: CaseSpec, name: str, records: tuple[str, int]) -> None:
    kind = _KINDS[name]
    shape = _frame_shape(case, name)
    stride = case.strides()[name]
    length = _length(case, name)
    time = "time" if stride == 1 else f"time_{stride}"
    if time in group and group[time].shape != (length,):
        time = f"time_{name}"
    if time not in group:
        step = min(length, 1 << 19)
        axis = _create(group, time, (time,), (length,), (step,), "float64", {"units": "s"})
        for start in range(0, length, step):
            rows = np.arange(start, min(start + step, length))
            axis[start : start + step] = rows * stride / case.instrument.stage.rate
    attributes = {
        "units": kind.units,
        "long_name": kind.description,
        "stride": stride,
        "frames_averaged": case.frames_averaged(name),
        "rate_hz": case.instrument.stage.rate / stride,
    }
    if name == "sensor_image" and case.instrument.stage.star.has_no_counts:
        attributes |= {"units": "1", "long_name": f"{kind.description}, as shares of the light"}
    axes = (records[0], time, *kind.axes)
    chunks = (1, _chunk_frames(case, name), *shape)
    _create(group, name, axes, (records[1], length, *shape), chunks, kind.dtype, attributes)


def _coordinates(instrument: Instrument, records: tuple[str, int]) -> Iterator[Variable]:
    mirror = instrument.stage.mirror
    yield Variable(records[0], records[:1], np.arange(records[1]), "1")
    yield Variable("mode", ("mode",), np.arange(instrument.modes), "1")
    if mirror.has_fourier_modes:
        table = mode_table(mirror.order)
        yield Variable("mode_m", ("mode",), table[:, 0], "cycles per pupil")
        yield Variable("mode_n", ("mode",), table[:, 1], "cycles per pupil")
        yield Variable("mode_p", ("mode",), table[:, 2], "1")

    pixels = instrument.pupil.pixels
    # In this order, so that an extended data set keeps the very bits of its coordinates.
    metres = (np.arange(pixels) - (pixels - 1) / 2) * instrument.diameter / pixels
    yield from (Variable(axis, (axis,), metres, "m") for axis in "yx")
    mask = instrument.pupil.mask()
    yield Variable("pupil", ("y", "x"), mask if mask.dtype == bool else mask.astype("float32"), "1")
    separations = instrument.science.separations()
    yield from (Variable(axis, (axis,), separations, "lambda/D") for axis in "nm")


def create_store(
    path: Path,
    case: CaseSpec,
    records: tuple[str, int],
    coordinates: Iterable[Variable] = (),
    variables: Iterable[Variable] = (),
    attributes: Mapping[str, Any] | None = None,
) -> None:
    """Lay out the streams that a `case` records, keeping any of their chunks that are there.

    `records` are the first axis's name and length.
    """
    import zarr  # slow to import, and most runs record nothing

    from aosim.results.durable_store import DurableStore

    make_folder(path)
    for metadata in [*path.glob("zarr.json"), *path.glob("*/zarr.json")]:
        metadata.unlink()
    facts: dict[str, Any] = {
        "format": FORMAT,
        "seed": case.instrument.seed,
        "rate_hz": case.instrument.stage.rate,
        "delay_frames": case.instrument.stage.lag.delay,
        "settle_s": case.settle,
        "science_wavelength_m": case.instrument.science.wavelength,
    }
    group = zarr.open_group(DurableStore(path), mode="a", attributes=facts | dict(attributes or {}))
    for name in case.strides():
        _add_stream(group, case, name, records)
    variables = list(variables)
    used = {records[0]}.union(
        *(_KINDS[x].axes for x in case.strides()), *(x.axes for x in variables)
    )
    labels = [x for x in _coordinates(case.instrument, records) if x.axes[0] in used]
    labels += coordinates
    for name, axes, values, units in labels + variables:
        rows = min(len(values), max(1, CHUNK_BYTES // values[:1].nbytes))
        chunks = _COORDINATE_CHUNK if axes[0] == records[0] else rows, *values.shape[1:]
        _create(group, name, axes, values.shape, chunks, values.dtype, {"units": units})[:] = values
    names = [label.name for label in labels if label.name not in label.axes]
    if names:
        group.attrs["coordinates"] = " ".join(names)
    with warnings.catch_warnings(action="ignore"):  # that Zarr 3 has not yet standardised it
        zarr.consolidate_metadata(group.store)
