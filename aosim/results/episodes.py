"""The store and the summary of a data set."""

import functools
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from aosim.results import folder, saving
from aosim.results.streams import Variable, create_store
from aosim.scenario import derived, randomize
from aosim.scenario.schema import Scenario, Setup
from aosim.scenario.writing import input_facts, to_toml
from aosim.support.arrays import Array

ENTRIES = folder.SUMMARY, folder.SCENARIO, folder.EPISODES, folder.SETUP


#: The name, any second axis, and the unit of the coordinates that a set has only if it draws them.
_IF_DRAWN = {
    "atmosphere.layers.height": ("layer_height", "layer", "m"),
    "atmosphere.changes.speed_factor": ("change_speed_factor", "change", "1"),
    "atmosphere.changes.turn": ("change_turn", "change", "deg"),
    "sensor.gain": ("sensor_gain", "", "1"),
    "mirror.shift": ("mirror_shift", "xy", "pitches"),
    "mirror.rotation": ("mirror_rotation", "", "deg"),
    "loop.delay": ("delay", "", "frames"),
}


def _drawn(scenario: Scenario, setups: Iterable[Setup]) -> Iterator[Variable]:
    """What each episode ran with, whether or not it was drawn."""
    scalars, layers = [], []
    others: dict[str, list[Any]] = {x.key: [] for x in scenario.randomize if x.key in _IF_DRAWN}
    for setup in setups:
        air = setup.atmosphere
        for key, drawn in others.items():
            *where, name = key.split(".")
            table = functools.reduce(getattr, where, setup)
            drawn.append(
                [getattr(x, name) for x in table]
                if isinstance(table, tuple)
                else getattr(table, name)
            )
        scalars.append((air.r0, air.outer_scale, air.zenith_angle, setup.star.magnitude))
        layers.append(np.array([(x.weight, x.speed, x.direction) for x in air.layers]))
    names = ("r0", "m"), ("outer_scale", "m"), ("zenith_angle", "deg"), ("magnitude", "mag")
    for (name, units), values in zip(names, np.array(scalars).T, strict=True):
        yield Variable(name, ("episode",), values, units)
    weights, speeds, directions = np.array(layers).transpose(2, 0, 1)
    axes = "episode", "layer"
    yield Variable("layer_weight", axes, weights / weights.sum(axis=1, keepdims=True), "1")
    yield Variable("layer_speed", axes, speeds, "m/s")
    yield Variable("layer_direction", axes, directions, "deg")
    for key, drawn in others.items():
        name, axis, units = _IF_DRAWN[key]
        yield Variable(name, ("episode", *axis.split()), np.array(drawn), units)
    splits = randomize.splits(scenario.dataset.split, len(scalars))
    yield Variable("split", ("episode",), np.array(splits), "1")


def create_episodes(
    staging: Path, scenario: Scenario, setups: Iterable[Setup], mask: Array, modes: Array
) -> None:
    """Lay out a set with an episode for each of `setups`. `modes` are [mode, y, x]."""
    coordinates = list(_drawn(scenario, setups))
    path, records = staging / folder.EPISODES, ("episode", len(coordinates[0].values))
    shapes, about = (
        Variable("modes", ("mode", "y", "x"), modes, "1"),
        {"scenario": to_toml(scenario)},
    )
    first = randomize.episode_setup(scenario.cases[0].setup, scenario.randomize, 0).last_stage
    first = first.model_copy(update={"loop": scenario.cases[0].stage.loop})  # the nominal delay
    create_store(path, first, mask, records, coordinates, [shapes], about)


def save_summary(staging: Path, scenario: Scenario, facts: dict[str, Any]) -> None:
    """Write a data set's scenario, and its summary with these `facts`."""
    (staging / folder.SCENARIO).write_text(to_toml(scenario), encoding="utf-8")
    saving.write_json(
        staging / folder.SUMMARY, {"method": "dataset"} | input_facts(scenario) | facts
    )


def drop_records_from(staging: Path, scenario: Scenario, count: int) -> None:
    """Remove what an earlier attempt at a larger set wrote of episodes beyond `count`."""
    for name in derived.strides(scenario):
        for record in (staging / folder.EPISODES / name / "c").glob("*"):
            if int(record.name) >= count:
                shutil.rmtree(record)
