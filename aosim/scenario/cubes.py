"""Opens users' images without reading them whole."""

import bz2
import glob
import gzip
import itertools
import lzma
import math
import re
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from aosim.arrays import Array
from aosim.errors import InputError

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_IMAGE_NAME = re.compile(r"[^.].*\.(npy|(fits?|fts)(\.(gz|fz|bz2|xz))?|fz)", re.I)
_FAULTS = (
    OSError,
    ValueError,
    TypeError,
    IndexError,
    KeyError,
    EOFError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
)
_CLOCK_WORDS = "TIME|DATE|MJD|JD|RAT|FPS|FREQ|FR|DELT|CD3|CUNIT3|CTYPE3|KCT|CYCLE|DIT|EXP|DT|PERIOD"


@dataclass(frozen=True)
class Piece:
    """The frames of one file. `blocks(record, step)` yields them in order, in float64."""

    name: str
    frames: int
    shape: tuple[int, ...]
    blocks: Callable[[int, int], Iterator[Array]]
    #: What its header or attributes say of time, by keys in upper case, each with its comment.
    cards: Mapping[str, tuple[Any, str]] = field(default_factory=dict)
    times: Array | None = None  #: s
    records: int = 1  #: independent ones, like a run's realizations
    first: int = 0  #: the frames before it are a run's settling


def array_piece(
    name: str, load: Callable[[], Any], has_records: bool = False, **facts: Any
) -> Piece:
    """`load` gives something sliceable, with time as its first axis after any records."""
    data = load()
    if np.dtype(data.dtype).kind not in "buif":
        raise InputError(f"{name} holds {data.dtype}. Give real intensities.")
    frames, *shape = data.shape[has_records:] or (0,)
    first = facts.get("first", 0)

    def blocks(record: int, step: int) -> Iterator[Array]:
        data = load()  # anew, so that thousands of files are never all open
        for start in range(first, frames, step):
            rows = slice(start, min(start + step, frames))
            block = data[record, rows] if has_records else data[rows]
            yield np.ma.filled(np.ma.asarray(block, np.float64), np.nan)

    records = data.shape[0] if has_records else 1
    return Piece(name, max(0, frames - first), tuple(shape), blocks, records=records, **facts)


def natural_order(path: Path) -> list[Any]:
    """Frame 2 comes before frame 10."""
    return [int(x) if i % 2 else x for i, x in enumerate(re.split(r"(\d+)", str(path).lower()))]


def _is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def expand(given: Sequence[Path]) -> list[Path]:
    """Folders and patterns as their files, and all in natural order."""
    paths = []
    for path in given:
        found = [path]
        if path.is_dir() and not _is_store(path):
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
    """Reports a fault in reading as the file's."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about cards that we do not use
            yield
    except InputError:
        raise
    except _FAULTS as error:
        cause = getattr(error, "strerror", None) or str(error).split(". ")[0]
        raise InputError(
            f"{name}: cannot be read as a cube ({cause}). Give a complete .npy, FITS or Zarr file."
        ) from None


def open_pieces(path: Path, part: str | None, is_alone: bool) -> list[Piece]:
    """`part` picks an HDU or a Zarr array. A file that is not alone may be a single frame."""
    with reading(str(path)):
        if path.is_dir():
            pieces = [_zarr_piece(path, part)]
        else:
            with path.open("rb") as file:
                magic = file.read(6)
            pieces = (
                [_npy_piece(path, part)]
                if magic == np.lib.format.MAGIC_PREFIX
                else _fits_pieces(path, part, magic)
            )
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


def _zarr_piece(path: Path, part: str | None) -> Piece:
    import zarr

    node = zarr.open(path, mode="r")
    parent: Any = None
    if isinstance(node, zarr.Group):
        cubes = sorted(
            name for name, array in node.arrays() if array.ndim in (3, 4) and name != "modes"
        )
        usual = [name for name in cubes if len(cubes) == 1 or name in ("intensity", "counts")]
        if (name := part or (usual[0] if len(usual) == 1 else None)) not in cubes:
            listed = ", ".join(cubes) or "none has three axes"
            raise InputError(f"{path}: choose one of its arrays with --array: {listed}.")
        node, parent = node[str(name)], node
    elif part is not None:
        raise InputError(f"--array: {path} has only one array. Leave the option out.")
    elif _is_store(path.parent):
        parent = zarr.open_group(path.parent, mode="r")
    assert isinstance(node, zarr.Array)
    facts: dict[str, Any] = dict(parent.attrs if parent is not None else {}) | dict(node.attrs)
    axes: Any = getattr(node.metadata, "dimension_names", None) or facts.get("_ARRAY_DIMENSIONS")
    has_records, times = node.ndim == 4, None
    if any(str(axis).lower().startswith("time") for axis in list(axes or [])[has_records + 1 :]):
        raise InputError(f"{path}: has the axes {axes}. Save it with time before y and x.")
    cards = {str(key).upper(): (value, "") for key, value in facts.items()}
    if (
        isinstance(axes, list | tuple)
        and parent is not None
        and (axis := axes[has_records]) in parent
    ):
        clock: Any = parent[axis]
        unit = str(clock.attrs.get("units", "")).partition(" ")[0]
        if isinstance(clock, zarr.Array) and (seconds := SECONDS.get(unit.rstrip("s") or unit)):
            values = np.asarray(clock[:])
            times = (values - values[0]) * seconds
    settle, rate = facts.get("settle_s", 0), facts.get("rate_hz", 0)
    first = (
        math.ceil(settle * rate - 1e-6)
        if isinstance(settle, float) and isinstance(rate, float)
        else 0
    )
    times = None if times is None else times[first:]
    piece = array_piece(str(path), lambda: node, has_records, cards=cards, times=times, first=first)
    # xarray packs integers with these, and in Zarr 2 keeps its blank as the fill value.
    scale, zero = facts.get("scale_factor", 1), facts.get("add_offset", 0)
    blank = facts.get("_FillValue", node.fill_value if "_ARRAY_DIMENSIONS" in facts else None)

    def unpacked(record: int, step: int) -> Iterator[Array]:
        for block in piece.blocks(record, step):
            is_blank = isinstance(blank, Real) and block == blank
            yield np.where(is_blank, np.nan, block) * scale + zero

    return replace(piece, blocks=unpacked)


#: By a unit's name, less any final s.
SECONDS = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("m", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("u", "µ", "μ", "usec", "microsecond"), 1e-6),
    **dict.fromkeys(("n", "nsec", "nanosecond"), 1e-9),
    **dict.fromkeys(("d", "day", "jd", "mjd"), 86400.0),
}


def _fits_pieces(path: Path, part: str | None, magic: bytes) -> list[Piece]:
    """The first cube, or else each image of the commonest shape as a frame."""
    from astropy.io import fits

    opener = next((x for start, x in _OPENERS.items() if magic.startswith(start)), open)
    with path.open("rb") as file, fits.open(file, memmap=False) as units:
        if part is None:
            images = (unit for unit in units if unit.is_image and len(unit.shape) >= 2)
            seen, ahead = itertools.tee(images)  # lazily: a compressed file is read up to each
            cube = next((x for x in ahead if len(x.shape) > 2), None)
            chosen = [cube] if cube is not None else list(seen)
            chosen = [x for x in chosen if (x.shape, x.name) == (chosen[0].shape, chosen[0].name)]
        else:
            chosen = [units[int(part) if part.isdecimal() else part]]
        if not chosen or not chosen[0].is_image or len(chosen[0].shape) < 2:
            raise InputError(f"{path}: no HDU has three axes. Give a cube of [time, y, x].")
        return [_fits_piece(path, opener, units, unit) for unit in chosen]


def _fits_piece(path: Path, opener: Any, units: Any, unit: Any) -> Piece:
    from astropy.io import fits

    *leading, height, width = unit.shape
    if sum(size > 1 for size in leading) > 1:
        raise InputError(f"{path}: has the shape {unit.shape}. Give a cube of [time, y, x].")
    frames, header, cards = math.prod(leading), unit.header, {}
    for card in (*units[0].header.cards, *header.cards):
        if re.search(_CLOCK_WORDS, card.keyword.upper()):
            try:
                cards[card.keyword.upper()] = card.value, card.comment
            except fits.VerifyError:
                continue
    number = next(i for i, other in enumerate(units) if other is unit)
    kind = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}[header["BITPIX"]]
    scale, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
    offset, size = unit.fileinfo()["datLoc"], height * width * np.dtype(kind).itemsize
    is_tiled = isinstance(unit, fits.CompImageHDU)
    if opener is open and not is_tiled and path.stat().st_size < offset + frames * size:
        raise EOFError("it ends before its last frame")

    def tiles(step: int) -> Iterator[Array]:
        with path.open("rb") as file, fits.open(file, do_not_scale_image_data=True) as again:
            section, axis = again[number].section, int(np.argmax(leading or [1]))
            for start in range(0, frames, step):
                yield section[(*[0] * axis, slice(start, start + step)) if leading else slice(None)]

    def plain(step: int) -> Iterator[Array]:
        # astropy rewinds a compressed file for every slice, which makes a long one take hours.
        with opener(path, "rb") as file:
            file.seek(offset)
            for start in range(0, frames, step):
                count = min(step, frames - start)
                yield np.frombuffer(file.read(count * size), kind, count * height * width)

    def blocks(record: int, step: int) -> Iterator[Array]:
        for raw in (tiles if is_tiled else plain)(step):
            values = raw.astype(np.float64) * scale + zero
            if blank is not None and raw.dtype.kind != "f":
                values[raw == blank] = np.nan
            yield values.reshape(-1, height, width)

    return Piece(str(path), frames, (height, width), blocks, cards)
