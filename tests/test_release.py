"""What a released version offered must stay. tests/data/released.json lists it.

A release adds its own names with `python -m tests.test_release`, which never removes one.
"""

import dataclasses
import importlib
import inspect
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import typer

import aosim
import aosim.env
from aosim.cli.main import app
from aosim.readers import files
from aosim.scenario import schema
from tests.support.systems import Stop, simulate, stop_at, tiny
from tests.test_formats import KEYS, REAL, SWEEP

DATA = Path(__file__).parent / "data"
LIST = DATA / "released.json"
#: Checkpoints and users' files hold pickles of these modules' classes.
PICKLED = "aosim.control.custom", "aosim.results.types", "aosim.scenario.schema"
#: These had no underscore in 8ccc212, but were in no manual.
PRIVATE = "upstream", "revision", "among_noiseless", "last_stage", "as_given", "stage"


def arguments(name, function):
    """Each with its default, and with its place if it can be given by position."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        position = "*" if parameter.kind == parameter.KEYWORD_ONLY else place
        yield f"{name}({position}: {parameter.name}{default})"


def members(name, kind):
    fields = [x.name for x in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    ours = [x for x in kind.__mro__ if x.__module__.startswith("aosim")]
    for attribute in [*fields, *(attribute for x in ours for attribute in vars(x))]:
        is_private = attribute.startswith(("_", "model_")) or attribute in PRIVATE
        if not is_private or attribute == "__init__":
            yield f"{name}.{attribute}"
            method = getattr(kind, attribute, None)
            if inspect.isfunction(method):
                yield from arguments(f"{name}.{attribute}", method)


def python_names():
    for module in aosim, aosim.sensitivity, aosim.env, aosim.extend:
        for short in module.__all__:
            yield (name := f"{module.__name__}.{short}")
            value = getattr(module, short)
            if inspect.isclass(value):
                yield from members(name, value)
            elif inspect.isfunction(value):
                yield from arguments(name, value)
    for module in map(importlib.import_module, PICKLED):
        for short, value in vars(module).items():
            is_data = dataclasses.is_dataclass(value) or hasattr(value, "model_fields")
            if is_data and value.__module__ == module.__name__:
                yield f"pickled {module.__name__}.{short}"


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"aosim {name} {flag}" for x in command.params for flag in x.opts)


def scenario_keys():
    yield from (f"key {key}" for key in schema.KEYS)
    yield from (f"key randomize.{key}" for key in schema.RANDOM_KEYS)
    for key, (table, _) in schema.TABLE_LISTS.items():
        yield from (f"key {key}[].{name}" for name in table.model_fields)
    yield from (f"name {key} = {x}" for key, names in schema.FILE_KEYS.items() for x in names)
    yield from (f"bundled {name}" for name in files.bundled())


def offered():
    return {*python_names(), *flags(), *scenario_keys()}


def test_no_released_name_argument_flag_or_key_has_gone():
    assert set(json.loads(LIST.read_text())) - offered() == set()


@pytest.mark.parametrize(
    ("key", "choices"),
    {
        "sensor.kind": "ideal pyramid shack-hartmann zernike custom",
        "sensor.slopes": "linear normalised",
        "mirror.kind": "fourier actuators",
        "controller.kind": "open integrator predictor wiener adaptive custom",
        "controller.objective": "contrast exposure",
        "science.coronagraph": "perfect none lyot vortex custom",
        "dataset.design": "nominal each",
    }.items(),
)
def test_no_released_choice_has_gone(key, choices):
    section, name = key.split(".")
    for choice in choices.split():
        assert getattr(getattr(tiny({key: choice.upper()}), section), name) == choice


def test_a_released_pickle_of_a_scenario_still_runs():
    scenario = pickle.loads((DATA / "scenario1.pickle").read_bytes())
    np.testing.assert_array_equal(
        simulate(scenario).cases[0].contrast, simulate(tiny()).cases[0].contrast
    )


@pytest.mark.parametrize(
    ("folder", "keys", "stop"), [("unfinished", KEYS | SWEEP, 3700), ("real", REAL, 2500)]
)
def test_checkpoints_keep_every_released_name(folder, keys, stop, tmp_path, monkeypatch):
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    with pytest.raises(Stop):
        simulate(tiny(keys), tmp_path / folder, threads=1, progress=stop_at(stop))
    with zipfile.ZipFile(DATA / "format1.zip") as stored:
        archives = [x for x in stored.namelist() if x.startswith(folder) and x.endswith(".npz")]
        assert any("loops-" in name for name in archives)
        for name in archives:
            with np.load(stored.open(name)) as released, np.load(tmp_path / name) as written:
                assert set(released) - set(written) == set(), name


if __name__ == "__main__":
    earlier = json.loads(LIST.read_text()) if LIST.exists() else []
    LIST.write_text(json.dumps(sorted({*earlier, *offered()}), indent=0) + "\n")
