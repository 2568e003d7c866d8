"""From another simulator's parameter file to the text of a scenario."""

import os
import re
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from aosim.errors import InputError
from aosim.importing import specula, tiptop
from aosim.importing.source import Conversion
from aosim.scenario import files, keys
from aosim.scenario.resolving import resolve
from aosim.scenario.schema import FORMAT, KEYS


class Imported(NamedTuple):
    """A converted file: the scenario's text, notes on it, and the keys that were left out."""

    text: str
    notes: list[str]
    left_out: list[str]


def _comment(text: str) -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.wrap(printable, 98, initial_indent="# ", subsequent_indent="#   ")


def _assignment(key: str, value: Any, folder: Path) -> str:
    if isinstance(value, list):
        rows = (", ".join(f"{name} = {number:.10g}" for name, number in x.items()) for x in value)
        return f"{key} = [\n" + "".join(f"    {{ {row} }},\n" for row in rows) + "]"
    if isinstance(value, Path):  # relative if the two can be moved together
        value = str(value.relative_to(folder) if value.is_relative_to(folder) else value)
    return tomli_w.dumps({key: value}).strip()


def _text(conversion: Conversion, left_out: list[str], name: str, folder: Path) -> str:
    lines = [
        x
        for note in (f"From {name}, of {conversion.origin}.", *conversion.notes)
        for x in _comment(note)
    ]
    section = ""
    for key in (key for key in KEYS if key in conversion.keys):
        if (own := key.rpartition(".")[0]) != section:
            lines += ["", f"[{(section := own)}]"]
        lines.append(_assignment(key.rpartition(".")[2], conversion.keys[key], folder))
    if left_out:
        lines += ["", "# Not carried over:", *(x for item in left_out for x in _comment(item))]
    return "\n".join(lines) + "\n"


def convert_file(path: Path, out: Path) -> Imported:
    """The scenario is checked, and its paths suit a file at `out`."""
    try:
        text = files.read_text(path).replace("−", "-")
        source: Any
        if re.search(r"(?im)^\s*\[\s*telescope\s*\]", text):
            source = tiptop.parse(text)
            conversion = tiptop.convert(source, path.absolute().parent)
        elif re.search(r"(?im)^\s+class\s*:", text):
            source = specula.parse(text)
            conversion = specula.convert(source)
        else:
            raise InputError(
                "has neither TIPTOP's [telescope] nor SPECULA's objects with a class. Give one of "
                "their parameter files."
            )
        conversion.keys |= {"format": FORMAT, "name": path.stem}
        conversion.notes.append("The image is taken behind the perfect coronagraph.")
        plain = {k: os.fspath(x) if isinstance(x, Path) else x for k, x in conversion.keys.items()}
        resolve(keys.flatten(plain), True)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its path.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    left_out = source.unused()
    return Imported(
        _text(conversion, left_out, path.name, out.absolute().parent), conversion.notes, left_out
    )
