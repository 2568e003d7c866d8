import json

import numpy as np
import pytest
import xarray

import aosim
from aosim.campaign import planning, simulation
from aosim.campaign.subtracting import subtract_folder
from aosim.control.design import constant_integrator
from aosim.env import VectorLoopEnv
from tests.support import cards
from tests.support.controllers import Integrator
from tests.support.features import FEATURES, SMALL
from tests.support.optics import MeanRemover, PhaseDot
from tests.support.systems import STREAMS, Stop, dataset, simulate, stop_at, tiny

CONTROLLERS = {"sweep.controller.kind": ["open", "integrator", "predictor"]}
UNSTEADY = {
    "atmosphere.layers": [{"speed": 20, "decorrelation_time": 0.1}, {"speed": 9, "direction": 70}],
    "atmosphere.changes": [{"time": 0.3, "turn": 20, "r0": 0.1}],
    "telescope.vibrations": [{"frequency": 50, "rms": "10 mas"}],
}
EVERY_STREAM = dict(zip(STREAMS, (1, 1, 3, 1, 2, 4, 7, 1, 5, 200), strict=True))
ARRAYS = "contrast variance lifetime lifetime_error psd variance_of_mean open_loop_psd residual_psd"


def assert_same_cases(result, expected):
    for case, twin in zip(result.cases, expected.cases, strict=True):
        assert case.name == twin.name
        assert case.strehl == pytest.approx(twin.strehl, rel=1e-5)
        for name in ARRAYS.split():
            values = getattr(case, name)
            wanted = getattr(twin, name)
            assert type(values) is np.ndarray
            # The turbulence is rounded to 1e-7, and is up to 1000 times the residual.
            if name.endswith("psd"):  # rounding adds to a series' amplitude at all its frequencies
                assert (abs(values**0.5 - wanted**0.5) <= 1e-4 * wanted.max(0) ** 0.5).all(), name
            else:
                np.testing.assert_allclose(values, wanted, 1e-4, 1e-4 * wanted.mean(), err_msg=name)


PYRAMID = {
    "telescope.pupil": "vlt",
    "sensor": {"kind": "pyramid", "modulation": 1, "read_noise": 2},
    "mirror.stroke": "0.6 um",
    "science.coronagraph": "vortex",
    "aberrations": {"static": "20 nm", "drifting": "10 nm", "drift_time": 0.1},
}
SKY = {
    "atmosphere": {"scintillation": True, "dispersion": True, "zenith_angle": 30},
    "science.wavelength": "1200 nm",
    "sensor.offset": [0.3, 0],
}
LENSLETS = {"sensor.kind": "shack-hartmann", "science.order": 4}
ADAPTIVE = {"controller": {"kind": "adaptive", "taps": 16, "memory": 0.25, "update_interval": 0.1}}


@pytest.mark.parametrize(
    "changes",
    [
        CONTROLLERS | {"duration": 0.3, "realizations": 2, "record": EVERY_STREAM},
        CONTROLLERS
        | {
            "telescope.pixels": 33,
            "telescope.obscuration": 0.3,
            "loop.delay": 0.8,
            "duration": 0.3,
            "mirror.dither": "2 nm",
        },
        pytest.param(
            {"duration": 3.6, "realizations": 2, "atmosphere.outer_scale": "inf"},
            marks=pytest.mark.long,
        ),
        {
            "sweep": {"science.spatial_filter": [True, False], "star.magnitude": ["-inf", 7]},
            "sensor.spatial_filter": False,
            "science": {"coronagraph": "none", "sampling": 2},
            "science.planets": [{"x": 2.2, "y": -3, "contrast": 1e-3}],
            "loop.delay": 3,
            "duration": 0.25,
            "realizations": 2,
            "record": EVERY_STREAM,
        },
        UNSTEADY
        | {
            "controller.kind": "wiener",
            "duration": 0.35,
            "realizations": 2,
            "sweep.sensor.gain": [0.9, 1],
        },
        PYRAMID
        | {"duration": 0.3, "realizations": 2, "record": EVERY_STREAM | {"sensor_image": 9}},
        LENSLETS | {"duration": 0.3, "sweep.controller.kind": ["integrator", "predictor"]},
        {"telescope.pupil": "vlt", "duration": 0.3, "science.coronagraph": "lyot"},
        SKY
        | UNSTEADY
        | {"duration": 0.35, "science.bandwidth": 0.2, "sweep.star.magnitude": [4, 6]},
        SKY
        | LENSLETS
        | {
            "duration": 0.25,
            "realizations": 2,
            "sweep.star.magnitude": [4, 6],
            "sensor.spatial_filter": True,
        },
        {
            "duration": 0.21,
            "sensor.kind": "shack-hartmann",
            "mirror": {"shift": [0.1, 0], "rotation": 1, "response_time": 2e-4},
            "second_stage": {
                "sensor.kind": "zernike",
                "mirror.actuators": 6,
                "loop.rate": 4000,
                "controller.gain": 0.2,
            },
            "atmosphere.r0": 0.3,
            "realizations": 2,
        },
        ADAPTIVE | {"duration": 0.45, "sensor.gain": 0.9, "realizations": 2},
    ],
    ids=[
        "even grid",
        "odd grid",
        "long",
        "no filters",
        "wiener in an unsteady sky",
        "pyramid",
        "lenslets",
        "named pupil",
        "a band under the real sky",
        "filtered lenslets under the real sky",
        "two stages",
        "adaptive",
    ],
)
def test_a_run_gives_the_cpus_answer(gpu, tmp_path, changes):
    scenario = tiny(changes)
    result, expected = (simulate(scenario, tmp_path / d, device=d) for d in ("gpu", "cpu"))
    assert_same_cases(result, expected)
    summary = json.loads((tmp_path / "gpu" / "summary.json").read_text())
    assert (summary["device"], summary["device_name"]) == ("gpu", gpu.name)
    for case in result.cases if "record" in changes else []:
        streams, wanted = (
            xarray.open_zarr(tmp_path / d / case.name / "streams.zarr") for d in ("gpu", "cpu")
        )
        for name in changes["record"]:
            tolerance = 1e-4 * float(abs(wanted[name]).max())
            np.testing.assert_allclose(streams[name], wanted[name], 0, tolerance, False, name)


def test_whole_counts_give_the_cpus_statistics(gpu):
    """A rounding error can move a photon, after which the two loops part."""
    sensor = {
        "kind": "shack-hartmann",
        "slopes": "normalised",
        "read_noise": 0.5,
        "excess_noise": 2,
    }
    keys = {"sensor": sensor, "star.magnitude": 8, "controller.gain": 0.3, "duration": 0.5}
    found, expected = (simulate(tiny(keys), device=x).cases[0] for x in ("gpu", "cpu"))
    # The noise's share has 600 frames of 50 modes, with a few frames to each independent value.
    assert found.median_contrast == pytest.approx(expected.median_contrast, rel=0.1)
    assert found.strehl == pytest.approx(expected.strehl, abs=0.02)


def test_users_own_optics_give_the_cpus_answer(gpu):
    scenario = tiny({"atmosphere.r0": 0.6, "duration": 0.25, "controller.gain": 0.3})
    own = {"sensor": PhaseDot(), "coronagraph": MeanRemover()}
    assert_same_cases(*(simulate(scenario, device=x, **own) for x in ("gpu", "cpu")))


def test_subtraction_gives_the_cpus_answer(gpu, tmp_path):
    simulate(tiny({"record": {"measurement": 1, "intensity": 1}}), tmp_path)
    with pytest.warns(aosim.AosimWarning, match="too short"):
        (found,), (expected,) = (subtract_folder(tmp_path, 3, 0.1, x, None) for x in ("gpu", "cpu"))
    np.testing.assert_allclose(found.maps.variance_ratio, expected.maps.variance_ratio, 1e-4)


def test_a_data_set_gives_the_cpus_answer(gpu, tmp_path):
    draws = {"star.magnitude": {"uniform": [3, 8]}, "atmosphere.r0": {"uniform": [0.1, 0.2]}}
    streams = {"measurement": 1, "dither": 2, "intensity": 50, "average_intensity": True}
    keys = {"duration": 0.3, "mirror.dither": "2 nm", "randomize": draws, "record": streams}
    found, wanted = (dataset(keys, tmp_path / x, 2, device=x) for x in ("gpu", "cpu"))
    for name in "measurement", "dither", "intensity":
        np.testing.assert_allclose(
            found[name], wanted[name], 0, 1e-4 * float(abs(wanted[name]).max())
        )


def test_a_users_controller_resumes_to_the_cpus_answer(gpu, tmp_path, monkeypatch):
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    options = {"controller": Integrator(0.4), "resume": True}
    with pytest.raises(Stop):
        simulate(tiny(), tmp_path, device="gpu", progress=stop_at(700), **options)
    with pytest.raises(aosim.InputError, match="--device gpu"):
        simulate(tiny(), tmp_path, **options)
    result = simulate(tiny(), tmp_path, device="gpu", **options)
    assert_same_cases(result, simulate(tiny(), controller=Integrator(0.4)))


@pytest.mark.parametrize("reward", ["variance", "strehl", "contrast"])
def test_the_environment_gives_the_cpus_answer(gpu, reward):
    rewards = []
    for device in "gpu", "cpu":
        envs = VectorLoopEnv(
            tiny(), 2, observation="map", action="map", reward=reward, device=device
        )
        observations, _ = envs.reset(seed=3)
        for _ in range(30):
            observations, earned, *_ = envs.step(0.4 * observations)
        rewards.append(earned)
    np.testing.assert_allclose(*rewards, 1e-4)


def test_auto_takes_the_gpu_for_enough_loops_and_results_repeat_exactly(gpu, caplog):
    scenario = tiny({"duration": 0.25, "realizations": 6})
    one, other = (simulate(scenario, device=device) for device in ("auto", "GPU:0"))
    assert one.device == "gpu"
    np.testing.assert_array_equal(one.cases[0].lifetime, other.cases[0].lifetime)
    with caplog.at_level("INFO", "aosim"):
        assert simulate(tiny({"duration": 0.25}), device="auto").device == "cpu"
    assert "too small for a GPU" in caplog.text


def test_auto_resumes_small_work_on_the_gpu_that_began_it(gpu, tmp_path, monkeypatch):
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    scenario = tiny({"duration": 0.25})
    with pytest.raises(Stop):
        simulate(scenario, tmp_path, device="gpu", progress=stop_at(400))
    assert simulate(scenario, tmp_path, device="auto", resume=True).device == "gpu"


def test_a_steady_batch_of_episodes_makes_no_plan_and_few_calls():
    few, more, rounds = json.loads(cards.run_emulated("tests.support.count_episodes"))
    assert (more["calls"] - few["calls"]) / 2 < 100
    assert 0 < rounds["plans"] == more["plans"]


def test_a_card_that_is_not_there(gpu):
    with pytest.raises(aosim.InputError, match="there is no gpu:99"):
        simulate(tiny(), device="gpu:99")


def test_a_diverging_loop_stops(gpu, monkeypatch):
    monkeypatch.setattr(simulation, "prepare", lambda *_: [constant_integrator(80, 30)])
    with pytest.raises(aosim.SimulationError, match="diverged"):
        simulate(tiny(), device="gpu")


def test_batches_are_sized_to_the_free_memory(gpu, monkeypatch):
    def shapes(scenario, free):
        monkeypatch.setattr(type(gpu), "free_memory", lambda _: free)
        return [(len(batch.cases), batch.runs) for batch in planning.plan(scenario, gpu)]

    paper = aosim.load("paper")
    assert shapes(paper, 24e9) == [(4, 10)]
    assert shapes(paper, 11e9) == [(4, 5)]
    assert shapes(paper, 1.3e9) == [(1, 1)] * 4
    with pytest.raises(aosim.InputError, match=r"needs about .* on the GPU.*--device cpu"):
        shapes(paper, 1e8)

    scenario = tiny(CONTROLLERS | {"realizations": 3, "duration": 0.22})
    (whole,) = shapes(scenario, 1e10) and planning.plan(scenario, gpu)
    assert shapes(scenario, whole.device_bytes("gpu")) == [(3, 2)]
    assert_same_cases(simulate(scenario, device="gpu"), simulate(scenario))


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(
            {"duration": 2.4, "realizations": 2, "telescope.pixels": 64, "mirror.actuators": 30},
            marks=pytest.mark.long,
        ),
        {"record": EVERY_STREAM, "science.spatial_filter": False, "telescope.pixels": 96},
        PYRAMID | {"telescope.pixels": 96, "duration": 0.13, "settle": 0},
    ],
    ids=["filtered", "recording", "pyramid"],
)
def test_the_memory_estimate_covers_what_is_allocated(gpu, tmp_path, changes):
    scenario = tiny(changes)
    pool = gpu.xp.cuda.MemoryPool()
    peaks = []

    def allocate(size):
        memory = pool.malloc(size)
        peaks.append(pool.used_bytes())
        return memory

    with gpu.xp.cuda.using_allocator(allocate):
        simulate(scenario, tmp_path, device="gpu")
    (batch,) = planning.plan(scenario, gpu)
    assert 1 < batch.device_bytes("gpu") / max(peaks) < 3


def test_launches_and_transfers_per_frame_do_not_grow_with_the_batch():
    one = {"duration": 1, "controller.kind": "predictor"}
    planet = {"science.planets": [{"x": 2, "y": 1, "contrast": 1e-4}]}
    many = one | planet | {"realizations": 3, "sweep.star.magnitude": [4, 5, 6, 7]}
    cameras = one | {"sweep.science.wavelength": ["1 um", "2 um", "3 um"]}
    dithered = one | {"mirror.dither": "1 nm"}
    wiener = {"duration": 1, "controller.kind": "wiener"}
    scenarios = map(json.dumps, (one, many, cameras, dithered, wiener))
    counts = json.loads(cards.run_emulated("tests.support.count_calls", *scenarios))

    assert counts[4]["transfers"] < 0.05
    assert counts.pop()["launches"] < 1  # the Wiener controller takes whole blocks
    counts[3]["launches"] -= 0.5  # dither costs one more in each step of two frames
    for count in counts:
        assert 2 <= count["launches"] <= 3
        assert 0 < count["transfers"] < 0.05
    # A large batch works off its Strehl samples in every block, in under 25 launches.
    assert counts[1]["launches"] < counts[0]["launches"] + 25 / 128


def test_real_instruments_take_few_launches_and_transfers():
    small = {"telescope.pixels": 16, "mirror.actuators": 6, "settle": 0, "controller.gain": 0.3}
    keys = small | {"duration": 0.192, "science.coronagraph": "lyot", "telescope.pupil": "vlt"}
    pyramid = keys | {"sensor.kind": "pyramid", "sensor.modulation": 1}
    lenslets = keys | {"sensor.kind": "shack-hartmann"}
    sky = small | {"atmosphere.scintillation": True, "controller.kind": "adaptive", "duration": 1.1}
    slopes = pyramid | {"sensor.modulation": 3}
    spots = lenslets | {"exact": True}
    every = pyramid, slopes | {"realizations": 2}, spots, lenslets | {"realizations": 2}, sky
    counts = json.loads(cards.run_emulated("tests.support.count_calls", *map(json.dumps, every)))
    assert max(x["launches"] for x in counts[:2]) <= 15, counts
    assert max(x["launches"] for x in counts[2:4]) <= 10, counts
    assert max(x["transfers"] for x in counts) < 0.05, counts


@pytest.mark.parametrize("name", FEATURES)
def test_every_feature_alone_gives_the_cpus_answer(gpu, name):
    scenario = tiny(SMALL | FEATURES[name] | {"duration": 0.016, "settle": 0})
    found, expected = (simulate(scenario, device=x).cases[0] for x in ("gpu", "cpu"))
    assert found.strehl == pytest.approx(expected.strehl, rel=1e-4)
    np.testing.assert_allclose(
        found.contrast, expected.contrast, 1e-3, 1e-4 * expected.contrast.mean()
    )


def test_blocks_beyond_a_grids_height_go_on_along_its_depth(gpu, monkeypatch):
    monkeypatch.setattr("aosim.backends.gpu.launcher._MOST_ROWS", 2)
    scenario = tiny(PYRAMID | {"duration": 0.016, "settle": 0})
    found, expected = (simulate(scenario, device=x).cases[0] for x in ("gpu", "cpu"))
    np.testing.assert_allclose(found.contrast, expected.contrast, 1e-3)


def test_an_environment_that_does_not_fit_the_card_is_refused(gpu, monkeypatch):
    monkeypatch.setattr(type(gpu), "free_memory", lambda _: 1e7)
    with pytest.raises(aosim.InputError, match="of memory on the GPU"):
        VectorLoopEnv(tiny(), 4, device="gpu")
