"""From another simulator's parameter file to the text of a scenario."""

import math
import os
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from aosim.errors import InputError, printable
from aosim.readers import files
from aosim.readers.simulators import specula, specula_objects, tiptop
from aosim.readers.simulators.conversion import Conversion
from aosim.readers.simulators.source import Source, with_decimal_points
from aosim.readers.yaml_text import load_yaml
from aosim.scenario import keys
from aosim.scenario.cases import instrument_of
from aosim.scenario.resolving import resolve
from aosim.scenario.schema import FORMAT, KEYS, Setup

_LARGEST_FILE = 1 << 19
_USUAL_SECONDS = 10  # analysed
_FEWEST_FRAMES = 200  # analysed, in a run that keeps its own length


class Imported(NamedTuple):
    """A converted file: the scenario's text, and what there is to say of it."""

    text: str
    losses: list[str]  #: what changes the physics
    notes: list[str]  #: how conventions were converted
    left_out: list[str]  #: the other keys that were not carried over


def _comment(text: str) -> list[str]:
    plain = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.wrap(plain, 98, initial_indent="# ", subsequent_indent="#   ")


def _assignment(key: str, value: Any, folder: Path) -> str:
    if isinstance(value, list):
        rows = (", ".join(f"{name} = {number:.10g}" for name, number in x.items()) for x in value)
        return f"{key} = [\n" + "".join(f"    {{ {row} }},\n" for row in rows) + "]"
    if isinstance(value, Path):  # relative if the two can be moved together
        value = str(value.relative_to(folder) if value.is_relative_to(folder) else value)
    return tomli_w.dumps({key: value}).strip()


def _text(conversion: Conversion, left_out: list[str], name: str, folder: Path) -> str:
    losses = (f"Warning: {loss}" for loss in conversion.losses)
    remarks = f"From {name}, of {conversion.origin}.", *losses, *conversion.notes
    lines = [line for remark in remarks for line in _comment(remark)]
    section = ""
    for key in (key for key in KEYS if key in conversion.keys):
        key_section = key.rpartition(".")[0]
        if key_section != section:
            section = key_section
            lines += ["", f"[{section}]"]
        lines.append(_assignment(key.rpartition(".")[2], conversion.keys[key], folder))
    if left_out:
        lines += ["", "# Not carried over:", *(x for item in left_out for x in _comment(item))]
    return "\n".join(lines).translate(files.FROM_RAW_BYTES) + "\n"


@contextmanager
def _errors_of(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its path.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(path: Path) -> str:
    return with_decimal_points(files.read_text(path, _LARGEST_FILE).replace("−", "-"))


def _document(text: str) -> specula_objects.Document:
    """A YAML file's mapping. Tabs and a title above it are not YAML, but people add them."""
    try:
        document = load_yaml(text)
    except InputError as error:
        first = re.search(r"(?m)^\w+:[ \t]*(#.*|\{.*)?$", text)
        if "YAML" not in str(error) or not first:
            raise
        title = text[: first.start()]
        body = text[first.start() :]
        document = load_yaml("\n" * title.count("\n") + body.expandtabs(2))
    return document if isinstance(document, dict) else {}


def _sections(document: specula_objects.Document) -> dict[str, dict[str, Any]]:
    """A file's sections, with the keys of inner mappings joined on, like inputs.in_ef."""
    sections: dict[str, dict[str, Any]] = {}
    for name, values in document.items():
        sections[name] = {}
        for key, value in values.items() if isinstance(values, dict) else ():
            inner = value if isinstance(value, dict) else {"": value}
            sections[name] |= {f"{key}.{x}".rstrip("."): item for x, item in inner.items()}
    return sections


def _convert(path: Path, overrides: Sequence[Path]) -> Conversion:
    with _errors_of(path):
        text = _read(path)
        folder = path.absolute().parent
        is_ini = re.search(r"(?im)^[ \t]*\[[ \t]*telescope[ \t]*\]", text)
        document = {} if is_ini or ":" not in text else _document(text)
        if specula_objects.is_override(document):
            raise InputError(
                "is an override file of SPECULA's, which only changes another. Give it after its "
                f"base: aosim import BASE.yml {path.name}."
            )
        source = tiptop.parse(text) if is_ini else Source(_sections(document))
        if not any(source.texts(name, "class") for name in document):
            if not (is_ini or source.has("telescope")):
                raise InputError(
                    "has neither TIPTOP's [telescope] nor SPECULA's objects with a class. Give one "
                    "of their parameter files."
                )
            if overrides:
                raise InputError("is TIPTOP's, and only SPECULA has override files. Give it alone.")
            return tiptop.convert(source, folder)
    for override in overrides:
        with _errors_of(override):
            document = specula_objects.overridden(document, _document(_read(override)))
    with _errors_of(path):
        return specula.convert(specula_objects.Objects(_sections(document)), folder)


def _in_their_words(conversion: Conversion, message: str) -> str:
    """One of our errors, with the keys and the value that are in the user's file."""

    def their_key(ours: re.Match[str]) -> str:
        return conversion.origins.get(re.sub(r"\[\d+\]", "", ours[0]), ours[0])

    key, _, reason = message.partition(": ")
    section, _, name = conversion.origins.get(key, "").partition(".")
    theirs = conversion.source.texts(section, name)
    quoted = re.match(r"[-+]?\d[\d.e+-]*", reason)
    if quoted and theirs and not any(_is_number(x, quoted[0]) for x in theirs):
        setting = conversion.source.quoted(section, name)
        return f"{setting} leads to a {key} that aosim cannot run. Check that value and its unit."

    text = re.sub(r"\b[a-z]+(?:\.[a-z_0-9]+|\[\d+\])+|^duration", their_key, message)
    # Our own way of writing a value is of no use in their file.
    text = re.sub(r" (A bare number|Write it like).*", " Check it.", text)
    return text.replace(', or use "optimal"', "")


def _is_number(text: str, number: str) -> bool:
    try:
        return math.isclose(float(text), float(number), rel_tol=1e-5)
    except ValueError:
        return False


def _resolved(conversion: Conversion, changes: Mapping[str, Any]) -> Setup:
    """The converted keys with some `changes`. An error names the key in the user's file."""
    given = {k: os.fspath(x) if isinstance(x, Path) else x for k, x in conversion.keys.items()}

    try:
        return resolve(keys.flatten(given | dict(changes)), True)
    except InputError as error:
        reasons = [*conversion.concepts, _in_their_words(conversion, str(error))]
        raise InputError(" ".join(reasons)) from None


def _set_duration(conversion: Conversion) -> None:
    """Keep the file's length of run, unless it is too short to close the loop and analyse it."""
    instrument = instrument_of(_resolved(conversion, {"duration": 1e5, "settle": 0}))
    rate = instrument.stage.rate
    closing = math.ceil(10 * instrument.closing_frames / rate) / 10
    fewest = _FEWEST_FRAMES / rate
    seconds = conversion.seconds
    settle = max(closing, min(0.5, (seconds or math.inf) / 2))
    if seconds is None or seconds < settle + fewest * (1 - 1e-9):
        if seconds is not None:
            conversion.notes.append(f"A run of {seconds:g} s is too short, so it was lengthened.")
        settle = max(closing, 0.5)
        seconds = settle + max(_USUAL_SECONDS, fewest)
    elif seconds < _USUAL_SECONDS / 2:
        conversion.notes.append(f"For lifetimes, give a duration of {_USUAL_SECONDS} s or more.")
    conversion.keys |= {"duration": f"{seconds:g} s", "settle": f"{settle:g} s"}


def convert_file(path: Path, out: Path, overrides: Sequence[Path] = ()) -> Imported:
    """A parameter file as a checked scenario, whose paths suit a file at `out`.

    `overrides` are SPECULA's, and are applied in turn.
    """
    conversion = _convert(path, overrides)
    conversion.keys |= {"format": FORMAT, "name": printable(path.stem)}
    with _errors_of(path):
        _set_duration(conversion)
        _resolved(conversion, {})
    conversion.notes.append("The image is taken behind the perfect coronagraph.")
    left_out = conversion.source.unused()
    names = " and ".join(x.name for x in (path, *overrides))
    text = _text(conversion, left_out, names, out.absolute().parent)
    return Imported(text, conversion.losses, conversion.notes, left_out)
