import copy
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import aosim
from aosim.env import LoopEnv, VectorLoopEnv
from aosim.scenario.cases import instrument_of
from tests.support.systems import record, tiny

GAIN = 0.4
KEYS = {"controller.gain": GAIN, "duration": 0.1, "settle": 0.05}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    names = "measurement", "phase", "strehl", "intensity"
    return (
        record(KEYS | {"record": dict.fromkeys(names, 1)}, tmp_path_factory.mktemp("run"))[0]
        .isel(realization=0)
        .load()
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"observation": "map", "reward": "strehl"},
        {"action": "map", "incremental": False, "reward": "contrast"},
    ],
)
def test_gymnasiums_own_check_passes_without_a_warning(options):
    with warnings.catch_warnings(action="error"):
        check_env(
            LoopEnv(tiny({"randomize.star.magnitude": {"uniform": [2, 6]}}), **options),
            skip_render_check=True,
        )


@pytest.mark.parametrize(
    ("form", "reward"), [("modes", "variance"), ("map", "strehl"), ("modes", "contrast")]
)
def test_an_integrator_earns_what_the_runs_streams_say(run, form, reward):
    scenario = tiny(KEYS)
    env = LoopEnv(scenario, observation=form, action=form, reward=reward)
    observation, _ = env.reset(seed=1)
    rewards = []
    truncated = False
    while not truncated:
        observation, earned, terminated, truncated, _ = env.step(GAIN * observation)
        rewards.append(earned)
        assert not terminated
    assert len(rewards) == 199
    if reward == "contrast":  # over the filtered wavefront's peak, which is within 0.8 to 1
        mean = run.intensity.values[100:, instrument_of(scenario).dark_hole()].mean(axis=1)
        assert (
            (-np.array(rewards[99:]) / mean > 1) & (-np.array(rewards[99:]) / mean < 1.25)
        ).all()
    else:
        variance = (2 * np.pi / 800e-9) ** 2 * run.phase.values[:, run.pupil.values].var(axis=1)
        np.testing.assert_allclose(
            rewards, (run.strehl if reward == "strehl" else -variance)[1:], 1e-3
        )


def test_absolute_actions_are_the_sum_of_incremental_ones():
    scenario = tiny({"sensor.spatial_filter": False})
    one = LoopEnv(scenario)
    other = LoopEnv(scenario, incremental=False, unit=1e-6)
    seen, _ = one.reset(seed=1)
    _ = other.reset(seed=1)
    total = 0
    for _ in range(20):
        total = total + GAIN * seen
        seen = one.step(GAIN * seen)[0]
        expected = other.step(total)[0]
        np.testing.assert_allclose(seen, expected, atol=1e-5)


def test_the_vector_environment_is_single_ones_side_by_side():
    draws = {"star.magnitude": {"uniform": [2, 8]}, "atmosphere.layers.speed": {"uniform": [1, 30]}}
    scenario = tiny({"duration": 0.01, "settle": 0, "randomize": draws})
    envs = VectorLoopEnv(scenario, 3)
    single = LoopEnv(scenario)
    observations, _ = envs.reset(seed=5)
    observation, _ = single.reset(seed=7)
    for _ in range(19):
        np.testing.assert_allclose(observations[2], observation, atol=1e-5)
        observations, rewards, _, truncations, _ = envs.step(GAIN * observations)
        observation, reward, _, truncated, _ = single.step(GAIN * observation)
        assert (rewards[2], truncations.tolist()) == (
            pytest.approx(reward, rel=1e-4),
            [truncated] * 3,
        )
    assert truncated
    assert observations in envs.observation_space
    observations, rewards, *_ = envs.step(observations)  # which begins the next episode
    np.testing.assert_allclose(observations[2], single.reset()[0], atol=1e-5)
    assert not rewards.any()


def test_faults_are_named():
    with pytest.raises(aosim.InputError, match="Did you mean strehl"):
        LoopEnv(tiny(), reward="strel")
    with pytest.raises(aosim.InputError, match="sweep: makes 4 cases"):
        LoopEnv(aosim.load("demo"))
    env = LoopEnv(tiny())
    with pytest.raises(aosim.InputError, match="reset"):
        env.step(np.zeros(80))
    with pytest.raises(aosim.InputError, match=r"shape \(80,\)"):
        env.step(np.zeros(3))


def test_unseeded_environments_follow_gymnasiums_generator():
    one = LoopEnv(tiny())
    other = LoopEnv(tiny())
    firsts = [one.reset()[0], other.reset()[0], *VectorLoopEnv(tiny(), 2).reset()[0]]
    assert len({x.tobytes() for x in firsts}) == 4
    one.np_random = np.random.default_rng(3)
    other.np_random = np.random.default_rng(3)
    for _ in range(2):
        np.testing.assert_array_equal(one.reset()[0], other.reset()[0])
    with pytest.warns(aosim.AosimWarning, match=r"reset\(seed=7\)"):
        LoopEnv(tiny({"seed": 7})).reset()


@pytest.mark.parametrize("steps", [0, 127, 128, 140])
@pytest.mark.parametrize("keys", [{}, {"sensor.kind": "pyramid", "mirror.stroke": "0.3 um"}])
def test_a_copy_goes_on_as_the_original_does(steps, keys):
    env = LoopEnv(tiny(keys | {"loop.delay": 1.2}), reward="contrast")
    seen, _ = env.reset()
    for _ in range(steps):
        seen = env.step(GAIN * seen)[0]

    def future(env, seen):
        rewards = []
        for _ in range(10):
            seen, reward, *_ = env.step(GAIN * seen)
            rewards.append(reward)
        return rewards, env.reset()[0].tolist()

    copies = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    assert future(copies[0], seen) == future(copies[1], seen) == future(env, seen)


def test_a_loop_and_its_frame_pickle():
    loop = aosim.Loop(tiny())
    frame = loop.reset(2)
    twin, kept = pickle.loads(pickle.dumps((loop, frame)))
    np.testing.assert_array_equal(kept.intensity, frame.intensity)
    np.testing.assert_array_equal(
        twin.step(kept.measurement).phase, loop.step(frame.measurement).phase
    )


ACTUATORS = {"sensor.kind": "shack-hartmann", "duration": 0.1, "settle": 0}


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({}, {"render_mode": "rgb_array"}),
        (
            ACTUATORS,
            {"observation": "sensor_image", "action": "actuators", "reward": "measurement"},
        ),
    ],
)
def test_the_registered_environment_suits_a_learner(keys, options):
    env = gymnasium.make("aosim.env:aosim/Loop-v0", scenario=tiny(keys), **options)
    with warnings.catch_warnings(action="error"):
        check_env(env.unwrapped)
    env.reset(seed=1)
    env.action_space.seed(1)
    for _ in range(150):
        seen, _, terminated, _, info = env.step(env.action_space.sample())
    assert not terminated and info["frame"].strehl > 0.3  # an open loop's is under 0.1
    assert 0.1 < np.sqrt(np.mean(seen**2)) < 10


@pytest.mark.parametrize("incremental", [True, False])
def test_no_action_on_a_base_gain_is_that_integrator(run, incremental):
    env = LoopEnv(tiny(KEYS), base_gain=GAIN, incremental=incremental, reward=lambda x: x.strehl)
    env.reset(seed=1)
    rewards = [env.step(np.zeros(80))[1] for _ in range(100)]
    np.testing.assert_allclose(rewards, run.strehl[1:101], 1e-3)


def test_actuators_and_units_are_other_forms_of_the_same_action():
    scenario = tiny(ACTUATORS)
    modal = LoopEnv(scenario, reward="measurement")
    mapped = LoopEnv(
        scenario,
        observation="actuators",
        action="actuators",
        reward="measurement",
        observation_unit=1e-7,
        action_unit=2e-7,
    )
    one, _ = modal.reset(seed=1)
    other, _ = mapped.reset(seed=1)
    assert other.shape == (8, 8)
    for _ in range(20):
        one, expected, *_ = modal.step(0.4 * one)
        other, found, *_ = mapped.step(0.2 * other)
    assert found == pytest.approx(expected, rel=1e-3)
    assert expected == pytest.approx(-((2 * np.pi / 0.8 * one) ** 2).sum(), rel=1e-4)
    with pytest.raises(aosim.InputError, match="Fourier mirror has no actuators"):
        LoopEnv(tiny(), action="actuators")


def test_an_episode_ends_when_the_mirror_runs_away():
    env = LoopEnv(tiny())
    env.reset(seed=1)
    ended = [env.step(np.ones(80))[2] for _ in range(40)]
    assert ended[-1] and not ended[0]
