"""Frames in FITS files, which may be compressed whole or by tiles."""

import bz2
import gzip
import itertools
import lzma
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from aosim.errors import InputError
from aosim.readers.cubes.pieces import Piece, unpack
from aosim.support.arrays import Array

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_CLOCK_WORDS = r"TIME|DATE|JD|RAT|FPS|FR|DELT|CD\d|PC\d|CUNIT|CTYPE|KCT|DIT|XP|DT|^TST|^UT"
_GZIP_RATIO = 1100  # above the most that deflate can reach


def fits_pieces(path: Path, part: str | None, magic: bytes) -> list[Piece]:
    """A FITS file's first cube, or else each image of the commonest shape as a frame."""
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
    frames = math.prod(leading)
    header = unit.header
    cards = {}
    for card in (*units[0].header.cards, *header.cards):
        if re.search(_CLOCK_WORDS, card.keyword.upper()):
            try:
                cards[card.keyword.upper()] = card.value, card.comment
            except fits.VerifyError:
                continue
    number = next(i for i, other in enumerate(units) if other is unit)
    kind = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}[header["BITPIX"]]
    scale = header.get("BSCALE", 1)
    zero = header.get("BZERO", 0)
    blank = header.get("BLANK")
    offset = unit.fileinfo()["datLoc"]
    size = height * width * np.dtype(kind).itemsize
    is_tiled = isinstance(unit, fits.CompImageHDU)
    room = path.stat().st_size * {open: 1, gzip.open: _GZIP_RATIO}.get(opener, math.inf)
    if not is_tiled and room < offset + frames * size:
        raise EOFError("it ends before its last frame")

    def tiles(step: int) -> Iterator[Array]:
        with path.open("rb") as file, fits.open(file, do_not_scale_image_data=True) as again:
            section = again[number].section
            axis = int(np.argmax(leading or [1]))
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
            values = unpack(raw, scale, zero, None if raw.dtype.kind == "f" else blank)
            yield values.reshape(-1, height, width)

    axis = len(unit.shape) - int(np.argmax(leading or [1])) if leading else 3
    if any(str(header.get(f"CTYPE{x}", "")).upper() in ("TIME", "UTC") for x in (1, 2)):
        raise InputError(
            f"{path}: has time along its rows or columns. Give a cube of [time, y, x]."
        )
    return Piece(str(path), frames, (height, width), blocks, cards, axis)
