"""Frames in Zarr stores, xarray's and aosim's own among them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aosim.errors import InputError
from aosim.readers.cubes.pieces import Piece, array_piece, unpack
from aosim.readers.cubes.time_units import unit_seconds
from aosim.support.arrays import Array


def is_store(path: Path) -> bool:
    """Whether a folder is a Zarr group or array."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def zarr_piece(path: Path, part: str | None) -> Piece:
    """The frames of a Zarr array, or of the array `part` of a group."""
    import zarr

    node = zarr.open(path, mode="r")
    parent: Any = None
    if isinstance(node, zarr.Group):
        cubes = sorted(
            name for name, array in node.arrays() if array.ndim in (3, 4) and name != "modes"
        )
        usual = [name for name in cubes if len(cubes) == 1 or name in ("intensity", "counts")]
        name = part or (usual[0] if len(usual) == 1 else None)
        if name not in cubes:
            listed = ", ".join(cubes) or "none has three axes"
            raise InputError(f"{path}: choose one of its arrays with --array: {listed}.")
        parent = node
        node = parent[str(name)]
    elif part is not None:
        raise InputError(f"--array: {path} has only one array. Leave the option out.")
    elif is_store(path.parent):
        parent = zarr.open_group(path.parent, mode="r")
    assert isinstance(node, zarr.Array)
    facts: dict[str, Any] = dict(parent.attrs if parent is not None else {}) | dict(node.attrs)
    axes: Any = getattr(node.metadata, "dimension_names", None) or facts.get("_ARRAY_DIMENSIONS")
    has_records = node.ndim == 4
    times = None
    if any(str(axis).lower().startswith("time") for axis in list(axes or [])[has_records + 1 :]):
        raise InputError(f"{path}: has the axes {axes}. Save it with time before y and x.")
    cards = {str(key).upper(): (value, "") for key, value in facts.items()}
    if isinstance(axes, list | tuple) and parent is not None and axes[has_records] in parent:
        clock: Any = parent[axes[has_records]]
        unit = str(clock.attrs.get("units", "")).partition(" ")[0]
        seconds = unit_seconds(unit)
        if isinstance(clock, zarr.Array) and seconds:
            values = np.asarray(clock[:])
            times = (values - values[0]) * seconds
    settle = facts.get("settle_s", 0)
    rate = facts.get("rate_hz", 0)
    first = (
        math.ceil(settle * rate - 1e-6)
        if isinstance(settle, float) and isinstance(rate, float)
        else 0
    )
    times = None if times is None else times[first:]
    piece = array_piece(str(path), lambda: node, has_records, cards=cards, times=times, first=first)
    # xarray packs integers with these, and in Zarr 2 keeps its blank as the fill value.
    scale = facts.get("scale_factor", 1)
    zero = facts.get("add_offset", 0)
    blank = facts.get("_FillValue", node.fill_value if "_ARRAY_DIMENSIONS" in facts else None)

    def unpacked(record: int, step: int) -> Iterator[Array]:
        for block in piece.blocks(record, step):
            yield unpack(block, scale, zero, blank)

    return replace(piece, blocks=unpacked)
