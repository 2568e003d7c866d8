"""Finds and decodes scenario files."""

import codecs
import os
import tomllib
from pathlib import Path
from typing import Any

from aosim.errors import InputError, warn
from aosim.machine import package_data

_MARKS = {  # longest first: the mark of UTF-32 LE begins with that of UTF-16 LE
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LARGEST_FILE = 1 << 24
#: TOML cannot hold the bytes of a path that are not UTF-8, so private characters stand for them.
TO_RAW_BYTES = {0xF700 + byte: 0xDC00 + byte for byte in range(128, 256)}
FROM_RAW_BYTES = {raw: private for private, raw in TO_RAW_BYTES.items()}


def bundled() -> dict[str, Path]:
    """The scenarios that come with aosim, by name."""
    return {path.stem: path for path in sorted(package_data("scenarios").glob("*.toml"))}


def locate(scenario: str | os.PathLike[str]) -> Path:
    """The file that a path or a bundled name stands for. A file of that name wins."""
    path = Path(os.path.expanduser(scenario))  # noqa: PTH111 (pathlib raises on an unknown user)
    if os.path.exists(path) and not path.is_dir():  # noqa: PTH110 (and on a name that is too long)
        return path
    if str(scenario).lower() in bundled():
        return bundled()[str(scenario).lower()]
    raise InputError(
        f"{scenario}: there is no such scenario file. Give the path of a TOML file, or one of the "
        f"bundled names: {', '.join(bundled())}."
    )


def decode(content: bytes, source: Path) -> str:
    """Text with plain line ends, from any of the usual encodings."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        warn(
            f"{source}: is not UTF-8, so it was read as Windows-1252. If its name or a path then "
            "looks wrong, save it as UTF-8."
        )
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def read_text(path: Path, most_bytes: int | None = _LARGEST_FILE) -> str:
    """A file's text, from any of the usual encodings."""
    with path.open("rb") as file:
        return decode(file.read(most_bytes), path)


def read_document(path: Path) -> dict[str, Any]:
    """The tables of a TOML file."""
    try:
        return tomllib.loads(read_text(path))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its path.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path}: is not valid TOML: {error}. Each line should read like diameter = "6.5 m", '
            "with straight quotes around text and around any value that has a unit."
        ) from None
