"""Turns files and overrides into flat, known keys, before any value is looked at."""

import functools
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from aosim.errors import InputError
from aosim.readers.files import parse_toml, require_shallow
from aosim.readers.numerals import shown
from aosim.readers.values import nearest
from aosim.scenario.schema import FORMAT, KEYS, RANDOM_KEYS, SECOND, TABLE_LISTS, SecondStage

SWEEP = "sweep."
RANDOMIZE = "randomize."

_ALTERNATIVES = [
    ("atmosphere.r0", "atmosphere.seeing"),
    ("atmosphere.profile", "atmosphere.layers"),
]
_RIVALS = dict(_ALTERNATIVES) | {second: first for first, second in _ALTERNATIVES}
_SECTIONS = {key.rpartition(".")[0] for key in KEYS if "." in key}
_SECTIONS |= {"sweep", "randomize", "second_stage"}


def _walk(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        key = prefix + str(name).strip().lower().replace('"', "")
        is_table = isinstance(value, Mapping) and key.removeprefix(SWEEP) not in KEYS
        if key.startswith(RANDOMIZE):
            is_table = is_table and any(
                f"{RANDOMIZE}{x}".startswith(f"{key}.") for x in RANDOM_KEYS
            )
        if is_table and not value and key.startswith("second_stage"):  # it still asks for one
            yield f"{key}{'.star' * ('.' not in key)}.", None
        elif is_table and (value or key in _SECTIONS):
            yield from _walk(value, key + ".")
        else:
            yield key, value


def _suggestion(key: str) -> str:
    section, _, name = key.rpartition(".")
    if key in _SECTIONS:
        return f"It is a section: write [{key}] and put its keys below."
    for name_of_list, (_, example) in TABLE_LISTS.items():
        if key.startswith(f"{name_of_list}."):
            return f"Give the whole list, like {name_of_list} = {example}."
    siblings = [known for known in KEYS if known.rpartition(".")[0] == section]
    stage = [known for known in KEYS if known.startswith(SECOND) == key.startswith(SECOND)]
    elsewhere = [known for known in stage if known.rpartition(".")[2] == name]
    if elsewhere:
        return nearest(key, elsewhere) if section else f"Did you mean {' or '.join(elsewhere)}?"
    if section and siblings:
        hint = nearest(name, [known.rpartition(".")[2] for known in siblings])
        return hint.replace("mean ", f"mean {section}.")
    if key.startswith(SECOND):
        return f"A second stage has the tables {', '.join(SecondStage.model_fields)}."
    return nearest(key, stage)


def flatten(document: Mapping[str, Any]) -> dict[str, Any]:
    """Values by "section.key", with swept lists under "sweep.section.key"."""
    require_shallow(document)
    pairs = list(_walk(document))
    version = dict(pairs).get("format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"format: {shown(version)} is newer than this aosim's {FORMAT}. Upgrade aosim."
        )
    flat: dict[str, Any] = {}
    for key, value in pairs:
        bare = key.removeprefix(RANDOMIZE if key.startswith(RANDOMIZE) else SWEEP)
        if key == "second_stage" and value is None:
            flat |= {name: None for name in KEYS if name.startswith(SECOND)}
            continue
        if key.endswith(".") and key[:-1] in _SECTIONS:
            if not any(name.startswith(SECOND) and name in KEYS for name, _ in pairs):
                flat[f"{SECOND}mirror.dither"] = 0  # any key, at its default
            continue
        if key.startswith(RANDOMIZE):
            if bare not in RANDOM_KEYS:
                raise InputError(f"{key}: cannot be drawn. Choose from: {', '.join(RANDOM_KEYS)}.")
        elif bare not in KEYS:
            raise InputError(f"{key}: unknown key. {_suggestion(bare)}")
        if key in flat:
            raise InputError(f"{key}: is given twice. Keep one.")
        if bare in _RIVALS and key.replace(bare, _RIVALS[bare]) in flat:
            raise InputError(f"{key}: cannot be given with {_RIVALS[bare]}. Keep one of them.")
        flat[key] = value
    return flat


def override(flat: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Apply `changes`. Each takes its key, and any rival of that key, out of the sweep and the
    draws.

    A change to None restores the default.
    """
    merged = dict(flat)
    for key in changes:
        bare = key.removeprefix(SWEEP).removeprefix(RANDOMIZE)
        for name in (bare, _RIVALS.get(bare, bare)):
            for drawn in RANDOM_KEYS:
                if name in (drawn, drawn.rpartition(".")[0]):
                    merged.pop(RANDOMIZE + drawn, None)
            if not key.startswith(RANDOMIZE):
                merged.pop(name, None)
                merged.pop(SWEEP + name, None)
    return merged | {key: value for key, value in changes.items() if value is not None}


def nest(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Tables again, from plain keys."""
    document: dict[str, Any] = {}
    for key, value in flat.items():
        *sections, name = key.split(".")
        functools.reduce(lambda table, x: table.setdefault(x, {}), sections, document)[name] = value
    return document


def parse_assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line. A value that is not TOML is taken as text."""
    key, equals, value = (piece.strip() for piece in text.partition("="))
    if not (equals and key and value):
        raise InputError(f"--set {text}: needs KEY=VALUE, like --set star.magnitude=5.")
    try:
        parsed = parse_toml(f"value = {value}")["value"]
    except InputError as error:
        raise InputError(f"--set {key}: {error}") from None
    except tomllib.TOMLDecodeError:
        parsed = value
    return key.lower(), value if key.lower() == "name" and not isinstance(parsed, str) else parsed
