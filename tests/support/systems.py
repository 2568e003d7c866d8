"""Small systems to test with, and ways to run them."""

import subprocess
import sys
import warnings

import numpy as np
import xarray

import aosim
from aosim.arrays import round_up, zeros
from aosim.campaign import stages
from aosim.campaign.batch import Execution, run_batch
from aosim.campaign.training import design_controllers
from aosim.cpu.device import CPU

TINY = {
    "telescope.diameter": 1.5,
    "telescope.pixels": 24,
    "mirror.actuators": 8,
    "duration": 0.6,
    "settle": 0.2,
    "controller.training": 1,
}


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


def frames_of(air, start, count, pixels):
    out = zeros(count, 1, pixels, round_up(pixels))
    air.render(start, out)
    return out[:, 0, :, :pixels].astype(float)


def run_on(scenario, paths, block_frames=37):
    """Close the first case's loop on given paths [frame, y, x]; its streams, design and tally."""
    case = scenario.cases[0]
    mirror = stages.build_mirror(CPU, case.setup)
    designs = design_controllers([case.setup], 1)
    streams = {}

    def render(start, out):
        out[:, 0, :, : paths.shape[2]] = paths[start : start + len(out)]

    def write(name, frames):
        streams.setdefault(name, []).append(np.array(frames[:, 0]))

    execution = Execution(2, block_frames)
    tallies = run_batch([case], designs, mirror, render, range(1), {case.name: write}, execution)
    return {name: np.concatenate(s) for name, s in streams.items()}, designs[0], tallies[0]


def set_options(changes):
    return [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]


def command(*arguments, **options):
    line = [sys.executable, "-m", "aosim", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, check=False, **options)
