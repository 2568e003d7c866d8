"""Small systems to test with, and ways to run them."""

import contextlib
import io
import json
import logging
import subprocess
import sys
import warnings
from types import SimpleNamespace
from unittest import mock

import numpy as np
import xarray

import aosim
from aosim.backends.cpu.device import CPU
from aosim.cli.main import main
from aosim.loop.pipeline import Execution
from aosim.scenario.cases import case_specs, instrument_of
from aosim.scenario.schema import Record
from aosim.support.arrays import round_up, zeros
from aosim.system.atmosphere import build_sky
from aosim.system.batch import BatchRun
from aosim.system.loops import Loops
from aosim.system.mirrors import build_mirror
from aosim.system.preparing import calibrate, design_controllers
from aosim.system.sensors import build_head
from aosim.system.stage import Control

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


def case_of(scenario, index=0):
    return case_specs(scenario)[index]


def instrument(changes=None):
    """The instrument of a tiny scenario."""
    return instrument_of(tiny(changes))


def mirror_of(setup):
    described = instrument_of(setup)
    return build_mirror(CPU, described.pupil, described.stage.mirror)


def head_of(setup, pupil):
    described = instrument_of(setup)
    return build_head(described.stage.sensor, described.pupil, pupil)


def stop_of(setup):
    described = instrument_of(setup)
    return described.science.coronagraph.stop_mask(described.pupil)


def throughput_of(setup):
    described = instrument_of(setup)
    return described.science.planet_throughput(described.pupil)


def run_fast(case, block_frames=37, disturb=None):
    """A case's streams, design and tally from the fast loop.

    `disturb` takes the first frame and the paths [frame, y, x] of a block, and may change them.
    """
    calibrated = calibrate(CPU, case.instrument, None, 1)
    designs = design_controllers([case.instrument], 1)
    streams = {}

    def write(name, first, frames):
        streams.setdefault(name, []).append(np.array(frames[:, 0]))

    def disturbed_sky(*arguments):
        sky = build_sky(*arguments)

        def render(start, *outs):
            sky(start, *outs)
            if disturb:
                disturb(start, outs[0][:, 0, :, : case.instrument.pupil.pixels])

        return render

    writers = {case.name: SimpleNamespace(write=write, flush=lambda: None)}
    execution = Execution(2, case.instrument.whole_frames(block_frames))
    with mock.patch("aosim.system.atmosphere.build_sky", disturbed_sky):
        run = BatchRun(Loops([case], [0]), calibrated, Control(designs), execution, writers)
    run.run()
    return {name: np.concatenate(s) for name, s in streams.items()}, designs[0], run.tallies()[0]


def run_on(scenario, paths):
    """`run_fast` for the first case, on given paths [frame, y, x] in place of its turbulence."""

    def replace(start, drawn):
        drawn[...] = paths[start : start + len(drawn)]

    return run_fast(case_of(scenario), disturb=replace)


def set_options(changes):
    return [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]


def command_in_a_process(*arguments, **options):
    line = [sys.executable, "-m", "aosim", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, check=False, **options)


def command(*arguments, cwd="."):
    """What the command line would do on a machine with no GPU, without the cost of a process."""
    out = io.StringIO()
    errors = io.StringIO()
    log = logging.getLogger("aosim")
    code = 0
    with (
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(errors),
        warnings.catch_warnings(action="default", category=aosim.AosimWarning),
        mock.patch("sys.argv", ["aosim", *map(str, arguments)]),
        mock.patch("signal.signal"),
        mock.patch("aosim.campaign.devices.may_be_gpu", return_value=False),
        mock.patch.object(log, "handlers", []),
    ):
        try:
            main()
        except SystemExit as end:
            code = end.code
        finally:
            log.setLevel(logging.NOTSET)
    return subprocess.CompletedProcess(arguments, code, out.getvalue(), errors.getvalue())
