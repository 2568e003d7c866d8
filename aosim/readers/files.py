"""Finds and decodes scenario files."""

import codecs
import os
import re
import tomllib
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aosim.errors import InputError, warn
from aosim.support import machine
from aosim.support.machine import package_data

_MARKS = {  # longest first: the mark of UTF-32 LE begins with that of UTF-16 LE
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LARGEST_SCENARIO = 1 << 24
MOST_TABLES = 10_000  #: in one list
DEEPEST = 32  #: levels of nesting, in any file
_DOTTED = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{DEEPEST}}}""")
TOO_DEEP = f"is nested more than {DEEPEST} levels deep. Check its brackets and keys."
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


def read_text(path: Path, most_bytes: int) -> str:
    """A file's text, from any of the usual encodings. A larger file is refused."""
    content = bytearray()
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size  # which a pipe does not know
        while max(size, len(content)) <= most_bytes:
            piece = file.read(1 << 20)
            if not piece:
                break
            content += piece
    if max(size, len(content)) > most_bytes:
        raise InputError(
            f"is over the limit of {machine.size_text(most_bytes)} for such a file. Check that it "
            "is the right one."
        )
    return decode(bytes(content), path)


def require_shallow(document: object) -> None:
    """Refuse tables and lists that are nested beyond `DEEPEST`."""
    level = [document]
    for _ in range(DEEPEST):
        inner = (x.values() if isinstance(x, Mapping) else x for x in level)
        nested = (x for items in inner for x in items if isinstance(x, Mapping | list | tuple))  # type: ignore[attr-defined]
        level = list({id(x): x for x in nested}.values())
    if level:
        raise InputError(TOO_DEEP)


def _require_short_lists(text: str) -> None:
    """Refuse a list of too many tables before it is parsed, which takes a second for each MB."""
    headed = Counter(re.findall(r"(?m)^[ \t]*+\[\[([^\]\n]++)\]\]", text))
    inline = (piece.count("{") for piece in re.findall(r"\[[^\[\]]*+", text))
    longest = max([0, *inline, *(x for name, x in headed.items() if "sweep" not in name)])
    if longest > MOST_TABLES:
        raise InputError(f"has a list of {longest} entries. Give at most {MOST_TABLES}.")


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of TOML text, within our limits. Bad syntax raises `TOMLDecodeError`."""
    try:
        if _DOTTED.search(text):  # the parser's time goes as the square of a key's length
            raise InputError(TOO_DEEP)
        _require_short_lists(text)
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    except (tomllib.TOMLDecodeError, InputError):
        raise
    except ValueError:
        raise InputError("has a number of thousands of digits. Shorten it.") from None


def read_document(path: Path) -> dict[str, Any]:
    """The tables of a TOML file."""
    try:
        return parse_toml(read_text(path, _LARGEST_SCENARIO))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its path.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path}: is not valid TOML: {error}. Each line should read like diameter = "6.5 m", '
            "with straight quotes around text and around any value that has a unit."
        ) from None
