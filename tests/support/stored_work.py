"""Writes the work that a release keeps as test data, with nothing but the public interface.

python tests/support/stored_work.py tests/data/NAME

A release runs it once. The archive that it makes is never made again.
"""

import contextlib
import os
import pickle
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import aosim
import aosim.env

BRIEF = {
    "telescope.diameter": 1.5,
    "telescope.pixels": 10,
    "mirror.actuators": 2,
    "duration": 1.1,
    "settle": 0.2,
    "controller.training": 1,
}
RECORDED = BRIEF | {"record.command": 40}
TWO_STAGES = RECORDED | {
    "loop.rate": 1000,
    "sensor": {"kind": "pyramid", "modulation": 0},
    "mirror.actuators": 4,
    "science.radius": 1,
    "second_stage": {"mirror.actuators": 2, "loop.rate": 2000, "controller.gain": 0.3},
}
DRAWN = RECORDED | {"randomize.atmosphere.r0": {"uniform": [0.1, 0.2]}}
CONTEST = BRIEF | {"randomize.atmosphere.r0": {"uniform": [0.1, 0.2]}}
CONTROLLERS = {"integrator": "integrator", "predictor": "predictor"}
STEPS = 150  # that a pickled loop has taken


class Stop(Exception):
    pass


def load(keys):
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        return aosim.load("small", keys)


def stop_at(frames):
    """A progress function that ends the run."""

    def progress(done, total):
        if done >= frames:
            raise Stop(done)

    return progress


def stepped_loop():
    loop = aosim.Loop(load(TWO_STAGES))
    frame = loop.reset(3)
    for _ in range(STEPS):
        frame = loop.step(0.3 * frame.measurement, incremental=True)
    return loop, frame


def stepped_environment():
    environment = aosim.env.LoopEnv(load(CONTEST), base_gain=0.3, incremental=False)
    environment.reset(seed=3)
    for _ in range(STEPS):
        environment.step([0.001] * 8)
    return environment


def write(root):
    on_one_core = {"device": "cpu", "threads": 1}
    result = aosim.simulate(load(TWO_STAGES), root / "result", **on_one_core)
    aosim.write_dataset(load(DRAWN), root / "set", 1, **on_one_core)
    evaluation = aosim.evaluate(load(CONTEST), CONTROLLERS, 2, root / "evaluation", **on_one_core)
    pickles = {
        "result": result,
        "evaluation": evaluation,
        "loop": stepped_loop(),
        "environment": stepped_environment(),
    }
    for name, value in pickles.items():
        (root / f"{name}.pickle").write_bytes(pickle.dumps(value))

    os.environ["AOSIM_CHECKPOINT_SECONDS"] = "0"
    with contextlib.suppress(Stop):
        out = root / "unfinished-run"
        aosim.simulate(load(TWO_STAGES), out, progress=stop_at(1500), **on_one_core)
    with contextlib.suppress(Stop):
        out = root / "unfinished-set"
        aosim.write_dataset(load(DRAWN), out, 2, progress=stop_at(3700), **on_one_core)
    with contextlib.suppress(Stop):
        out = root / "unfinished-evaluation"
        aosim.evaluate(load(CONTEST), CONTROLLERS, 2, out, progress=stop_at(5900), **on_one_core)
    for report in root.rglob("report.html"):
        report.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore", aosim.AosimWarning)
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder))
        shutil.make_archive(sys.argv[1], "zip", folder)
