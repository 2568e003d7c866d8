from types import SimpleNamespace

import numpy as np
import pytest

import aosim
from aosim.model.comparing import compare
from tests.support.controllers import Integrator
from tests.support.systems import STREAMS, record, simulate, tiny


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"loop.delay": 0.5, "sensor.spatial_filter": False},
        {"loop.delay": 2.8, "mirror.dither": "3 nm"},
    ],
)
def test_an_integrator_driven_through_step_gives_the_runs_streams(tmp_path, keys):
    keys = keys | {
        "controller.gain": 0.3,
        "duration": 0.15,
        "settle": 0.1,
        "realizations": 2,
        "seed": 4,
    }
    streams, _ = record(keys | {"record": dict.fromkeys(STREAMS, 1)}, tmp_path)
    loop = aosim.Loop(tiny(keys | {"seed": 9}))
    own = Integrator(0.3)
    first = [loop.reset(4)]
    second = []
    while len(first) < 300:
        first.append(loop.step(0.3 * first[-1].measurement, incremental=True))
    second.append(loop.reset())
    while len(second) < 300:
        second.append(loop.step(own.step(second[-1])))
    assert [frame.index for frame in second] == list(range(300))
    for name in STREAMS:
        found = [[getattr(frame, name) for frame in frames] for frames in (first, second)]
        scale = float(abs(streams[name]).max())
        np.testing.assert_allclose(found, streams[name], 0, 1e-4 * scale, err_msg=name)


def test_a_command_lands_after_the_delay_and_frames_are_the_users_to_change():
    loop = aosim.Loop(tiny({"loop.delay": 1.75}))
    frames = [loop.reset(), loop.step(np.full(loop.modes, 1e-8))]
    for _ in range(3):
        frames[-1].command[:] *= 2
        frames.append(loop.step(np.zeros(loop.modes)))
    # Made at frame 0, it is due at 2.25.
    np.testing.assert_allclose([x.command[0] for x in frames], [0, 0, 1.5e-8, 0.5e-8, 0], 1e-6)


@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_a_users_controller_gets_the_result_of_the_built_in_one(tmp_path):
    keys = {
        "realizations": 2,
        "controller.gain": 0.4,
        "sweep.controller.kind": ["custom", "integrator"],
    }
    given = Integrator(0.4)
    custom, built_in = simulate(tiny(keys), tmp_path, controller=given).cases
    np.testing.assert_allclose(custom.contrast, built_in.contrast, 1e-3)
    np.testing.assert_allclose(custom.lifetime, built_in.lifetime, 1e-3)
    assert given.request == 0
    for action in (
        lambda: simulate(aosim.load(tmp_path / "scenario.toml")),
        lambda: compare(aosim.open_result(tmp_path)),
    ):
        with pytest.raises(aosim.InputError, match="your own object"):
            action()


@pytest.mark.parametrize(
    ("controller", "error", "message"),
    [
        (Integrator, aosim.InputError, "method step"),
        (
            SimpleNamespace(step=lambda frame: [1, 2]),
            aosim.InputError,
            r"frame 0 has the shape \(2,\)",
        ),
        (
            SimpleNamespace(step=lambda frame: frame.command * np.nan),
            aosim.SimulationError,
            "not finite",
        ),
        (Integrator(1), aosim.SimulationError, "diverged.*your controller's gain"),
    ],
)
def test_a_faulty_controller_is_named(controller, error, message):
    with pytest.raises(error, match=message):
        simulate(tiny(), controller=controller)
