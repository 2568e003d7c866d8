"""The store and the summary of a data set."""

import functools
import itertools
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aosim.results import folder, saving
from aosim.results.chunks import open_array
from aosim.results.streams import Variable, create_store
from aosim.scenario import randomize
from aosim.scenario.cases import case_spec
from aosim.scenario.schema import Scenario, Setup
from aosim.scenario.writing import input_facts, to_toml
from aosim.support.arrays import Array

ENTRIES = folder.SUMMARY, folder.SCENARIO, folder.EPISODES, folder.SETUP, folder.FIRST_CONTROLLER

#: The name, any second axis, and the unit of the coordinate that holds each key of the episodes.
_ALWAYS = {
    "atmosphere.r0": ("r0", "", "m"),
    "atmosphere.outer_scale": ("outer_scale", "", "m"),
    "atmosphere.zenith_angle": ("zenith_angle", "", "deg"),
    "star.magnitude": ("magnitude", "", "mag"),
    "atmosphere.layers.weight": ("layer_weight", "layer", "1"),
    "atmosphere.layers.speed": ("layer_speed", "layer", "m/s"),
    "atmosphere.layers.direction": ("layer_direction", "layer", "deg"),
}
#: The same for the coordinates that a set has only if it draws them.
_IF_DRAWN = {
    "atmosphere.layers.height": ("layer_height", "layer", "m"),
    "atmosphere.changes.speed_factor": ("change_speed_factor", "change", "1"),
    "atmosphere.changes.turn": ("change_turn", "change", "deg"),
    "sensor.gain": ("sensor_gain", "", "1"),
    "mirror.shift": ("mirror_shift", "xy", "pitches"),
    "mirror.rotation": ("mirror_rotation", "", "deg"),
    "loop.delay": ("delay", "", "frames"),
}


def _value(setup: Setup, key: str) -> Any:
    """The value of a key, or its values in a list of tables."""
    *path, name = key.split(".")
    table = functools.reduce(getattr, path, setup)
    if isinstance(table, tuple):
        return [getattr(entry, name) for entry in table]
    return getattr(table, name)


def _drawn(scenario: Scenario, count: int) -> Iterator[Variable]:
    """What each of `count` episodes runs with, whether or not it is drawn."""
    kept = _ALWAYS | {x.key: _IF_DRAWN[x.key] for x in scenario.randomize if x.key in _IF_DRAWN}
    columns: dict[str, list[Any]] = {key: [] for key in kept}
    for number in range(count):
        setup = randomize.episode_setup(scenario.cases[0].setup, scenario.randomize, number)
        for key, column in columns.items():
            column.append(_value(setup, key))

    for key, (name, axis, units) in kept.items():
        values = np.array(columns[key])
        if name == "layer_weight":
            values = values / values.sum(axis=1, keepdims=True)
        yield Variable(name, ("episode", *axis.split()), values, units)
    splits = randomize.splits(scenario.dataset.split, count)
    yield Variable("split", ("episode",), np.array(splits), "1")


def create_episodes(
    staging: Path, scenario: Scenario, revisions: Sequence[int], modes: Array
) -> None:
    """Lay out a set whose episodes have these `revisions` of the physics.

    `modes` are the shapes [mode, y, x] of the mirror's modes.
    """
    coordinates = list(_drawn(scenario, len(revisions)))
    coordinates.append(Variable("revision", ("episode",), np.array(revisions), "1"))

    coordinates.append(Variable("troubled", ("episode",), np.zeros(len(revisions), bool), "1"))
    # The first episode's star tells the unit of the sensor's image, and the delay is the nominal.
    nominal = case_spec(scenario.cases[0].setup)
    first = randomize.episode_instrument(scenario.cases[0].setup, scenario.randomize, 0)
    create_store(
        staging / folder.EPISODES,
        nominal.with_instrument(nominal.instrument.with_stage(star=first.stage.star)),
        ("episode", len(revisions)),
        coordinates,
        variables=[Variable("modes", ("mode", "y", "x"), modes, "1")],
        attributes={"scenario": to_toml(scenario)},
    )


def save_summary(staging: Path, scenario: Scenario, facts: dict[str, Any]) -> None:
    """Write a data set's scenario, and its summary with these `facts`."""
    (staging / folder.SCENARIO).write_text(to_toml(scenario), encoding="utf-8")
    summary = {"method": "dataset"} | input_facts(scenario) | facts
    saving.write_json(staging / folder.SUMMARY, summary)


def mark_troubled(staging: Path, numbers: Sequence[int]) -> None:
    """Set the coordinate `troubled` of the episodes with these `numbers`."""
    troubled = open_array(staging / folder.EPISODES / "troubled", "r+")
    troubled[:] = np.isin(np.arange(troubled.shape[0]), numbers)


def drop_records(staging: Path, streams: Iterable[str], numbers: Sequence[int]) -> None:
    """Remove what was written of some episodes, which then read as NaN."""
    for name, number in itertools.product(streams, numbers):
        shutil.rmtree(staging / folder.EPISODES / name / "c" / str(number), ignore_errors=True)


def drop_records_from(staging: Path, streams: Iterable[str], count: int) -> None:
    """Remove what an earlier attempt at a larger set wrote of episodes beyond `count`."""
    written = {int(record.name) for record in (staging / folder.EPISODES).glob("*/c/*")}
    drop_records(staging, streams, [number for number in written if number >= count])
