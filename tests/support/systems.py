"""Small systems to test with, and ways to run them."""

import json
import subprocess
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import xarray
from aosim.system.controllers import build_controller
from aosim.system.realizations import Realization

import aosim
from aosim.backends.cpu.device import CPU
from aosim.loop.pipeline import Execution
from aosim.optics.entrance import Entrance
from aosim.scenario.schema import Record
from aosim.support.arrays import round_up, zeros
from aosim.system.batch import BatchRun
from aosim.system.build import build_system
from aosim.system.preparing import calibrate, design_controllers

TINY = {
    "telescope.diameter": 1.5,
    "telescope.pixels": 24,
    "mirror.actuators": 8,
    "duration": 0.6,
    "settle": 0.2,
    "controller.training": 1,
}
#: Those that the ideal sensor can record.
STREAMS = [x for x in Record.model_fields if x not in ("average_intensity", "sensor_image")]


def tiny(changes=None):
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        return aosim.load("small", TINY | (changes or {}))


def simulate(scenario, out=None, **options):
    """Tests run too briefly for their lifetimes, so that warning is expected."""
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        return aosim.simulate(scenario, out, **{"device": "cpu"} | options)


def predict(scenario, out=None, **options):
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        return aosim.predict(scenario, out, **options)


def record(changes, folder, **options):
    """The streams of a tiny scenario's first case, and its result."""
    result = simulate(tiny(changes), folder, **options)
    return xarray.open_zarr(folder / result.cases[0].name / "streams.zarr"), result


def dataset(changes, folder, episodes, **options):
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        store = aosim.write_dataset(tiny(changes), folder, episodes, **{"device": "cpu"} | options)
    return xarray.open_zarr(store)


class Stop(Exception):
    pass


def stop_at(frames):
    """A progress function that ends the run."""

    def progress(done, total):
        if done >= frames:
            raise Stop(done)

    return progress


def assert_identical(folder, other):
    """Two runs have the same files, byte for byte, but for those that tell of their speed."""
    one, two = (
        {path.relative_to(x): path.read_bytes() for path in x.rglob("*") if path.is_file()}
        for x in (folder, other)
    )
    assert set(one) == set(two)
    assert {str(name) for name in one if one[name] != two[name]} <= {"summary.json", "report.html"}
    cases = [json.loads((x / "summary.json").read_text())["cases"] for x in (folder, other)]
    assert cases[0] == cases[1]


def frames_of(render, start, count, pixels):
    out = zeros(count, 1, pixels, round_up(pixels))
    render(start, out)
    return out[:, 0, :, :pixels].astype(float)


def run_on(scenario, paths, block_frames=37):
    """Close the first case's loop on given paths [frame, y, x]; its streams, design and tally."""
    case = scenario.cases[0]
    calibrated = calibrate(CPU, case.setup, None, 1)
    designs = design_controllers([case.setup], 1)
    streams = {}

    def render(start, out):
        out[:, 0, :, : paths.shape[2]] = paths[start : start + len(out)]

    def write(name, first, frames):
        streams.setdefault(name, []).append(np.array(frames[:, 0]))

    writers = {case.name: SimpleNamespace(write=write, flush=lambda: None)}
    realizations = [Realization(case.setup, 0)]
    execution = Execution(2, block_frames)
    controller = build_controller([case.setup], designs, calibrated, realizations)
    entrance = Entrance(render, calibrated.mirror.grid, 1, block_frames, execution.times)
    system = build_system([case.setup], realizations, calibrated, execution, True)
    system = system._replace(entrance=entrance)
    run = BatchRun([case], realizations, system, controller, writers, execution)
    run.run()
    return {name: np.concatenate(s) for name, s in streams.items()}, designs[0], run.tallies()[0]


def set_options(changes):
    return [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]


def command(*arguments, **options):
    line = [sys.executable, "-m", "aosim", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, check=False, **options)
