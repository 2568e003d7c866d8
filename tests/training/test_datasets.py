import json

import numpy as np
import pytest
import xarray
from scipy import stats

import aosim
from aosim.campaign import planning
from aosim.scenario import randomize
from aosim.scenario.writing import to_toml
from tests.support import discs
from tests.support.systems import dataset, record, tiny

DRAWS = {
    "atmosphere.r0": {"uniform": ["10 cm", 0.2]},
    "atmosphere.outer_scale": {"choice": [10, 40]},
    "atmosphere.layers.weight": {"log_uniform": [0.01, 1]},
    "atmosphere.layers.speed": {"uniform": [5, 30]},
    "atmosphere.layers.direction": {"uniform": [0, 360]},
    "star.magnitude": {"uniform": [2, 7]},
}
STREAMS = {"open_loop": 1, "command": 1, "residual": 1, "measurement": 1, "phase": 50}
KEYS = {"randomize": DRAWS, "record": STREAMS, "duration": 0.3, "sensor.spatial_filter": False}


@pytest.fixture(scope="module")
def five(tmp_path_factory):
    return dataset(KEYS, tmp_path_factory.mktemp("five"), 5).load()


def test_layout(five):
    assert set(five.data_vars) == {*STREAMS, "modes"}
    assert five.command.dims == ("episode", "time", "mode")
    assert five.phase.dims == ("episode", "time_50", "y", "x")
    assert five.layer_speed.dims == ("episode", "layer")
    assert {"r0", "outer_scale", "magnitude", "split", "pupil", "layer_weight"} <= set(five.coords)
    assert five.split.values.tolist() == randomize.splits((0.8, 0.1, 0.1), 5)
    np.testing.assert_allclose(five.layer_weight.sum("layer"), 1)
    np.testing.assert_allclose(
        five.modes.values[:, five.pupil.values].T, discs.orthonormal_modes(24, 4), atol=1e-4
    )
    assert five.scenario == to_toml(tiny(KEYS))


def test_an_episode_is_the_run_of_its_coordinates(five, tmp_path):
    episode = five.isel(episode=1)
    names = "weight", "speed", "direction"
    layers = [
        dict(zip(names, x, strict=True))
        for x in zip(*(episode[f"layer_{x}"].values for x in names), strict=True)
    ]
    air = {"r0": float(episode.r0), "outer_scale": float(episode.outer_scale), "layers": layers}
    keys = {"atmosphere": air, "star.magnitude": float(episode.magnitude), "realizations": 2}
    keys |= {"record": STREAMS, "duration": 0.3, "sensor.spatial_filter": False}
    run = record(keys, tmp_path / "run")[0].isel(realization=1)
    close = {"atol": 1e-5 * float(abs(run.open_loop).max())}
    np.testing.assert_allclose(episode.open_loop, run.open_loop, **close)
    # The run's controller was designed for that sky, as "each" asks, and the nominal one was not.
    each = dataset(KEYS | {"dataset.design": "each"}, tmp_path / "each", 2).isel(episode=1)
    np.testing.assert_allclose(each.measurement, run.measurement, **close)
    assert float(abs(episode.command - run.command).max()) > 100 * close["atol"]


def test_no_two_episodes_share_turbulence_even_under_one_sky(tmp_path):
    changes = np.diff(
        dataset({"record.open_loop": 1, "duration": 1}, tmp_path, 4).open_loop, 2, axis=1
    )
    correlations = np.corrcoef((changes / changes.std(axis=1, keepdims=True)).reshape(4, -1))
    # 80 modes over ten pupil crossings give a scatter of 0.035.
    assert abs(correlations - np.eye(4)).max() < 4 * 0.035


def test_the_magnitude_leaves_the_turbulence_and_the_other_draws(five, tmp_path):
    other = dataset(
        KEYS | {"randomize": DRAWS | {"star.magnitude": {"choice": ["-inf"]}}}, tmp_path, 2
    )
    np.testing.assert_array_equal(other.open_loop, five.open_loop[:2])
    np.testing.assert_array_equal(other.layer_speed, five.layer_speed[:2])
    close = {"atol": 1e-6 * float(abs(other.open_loop).max())}
    np.testing.assert_allclose(other.residual, other.open_loop - other.command, **close)
    residual = other.residual.values
    np.testing.assert_allclose(
        other.measurement[:, 1:], (residual[:, 1:] + residual[:, :-1]) / 2, **close
    )


def test_an_extended_set_equals_one_made_whole(five, tmp_path):
    dataset(KEYS, tmp_path, 2)
    with pytest.raises(aosim.InputError, match="finished result"):
        dataset(KEYS, tmp_path, 5)
    with pytest.raises(aosim.InputError, match=r"changed in randomize\.star\.magnitude"):
        dataset(
            KEYS | {"randomize": DRAWS | {"star.magnitude": {"choice": [1]}}},
            tmp_path,
            5,
            resume=True,
        )
    for _ in range(2):
        xarray.testing.assert_identical(dataset(KEYS, tmp_path, 5, resume=True), five)
    assert json.loads((tmp_path / "summary.json").read_text())["episodes"] == 5
    with pytest.raises(aosim.InputError, match="already has 5"):
        dataset(KEYS, tmp_path, 3, resume=True)
    assert dataset({"record.strehl": 1}, tmp_path, 1, force=True).sizes["episode"] == 1
    assert not (tmp_path / "episodes.zarr" / "command").exists()


def test_episodes_side_by_side_equal_one_at_a_time(five, tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "alone", lambda case, kind: planning.Batch([case], 3, 50))
    xarray.testing.assert_identical(dataset(KEYS, tmp_path, 5), five)


@pytest.mark.parametrize("stride", [3, 600])
def test_averaged_images_are_the_means_of_their_frames(tmp_path, stride):
    every = dataset({"record.intensity": 1}, tmp_path / "every", 1).intensity.values
    averaged = dataset(
        {"record": {"intensity": stride, "average_intensity": True}}, tmp_path / "mean", 1
    )
    expected = every.reshape(1, -1, stride, 9, 9).mean(axis=2, dtype=float)
    np.testing.assert_allclose(averaged.intensity, expected, 1e-6)
    assert averaged.intensity.frames_averaged == stride


def test_dither_is_white_and_on_the_mirror(tmp_path):
    keys = {
        "mirror.dither": "5 nm",
        "controller.kind": "open",
        "sensor.spatial_filter": False,
        "star.magnitude": "-inf",
    }
    names = "dither", "command", "open_loop", "pseudo_open_loop"
    streams = dataset(keys | {"record": dict.fromkeys(names, 1)}, tmp_path, 2).load()
    np.testing.assert_array_equal(streams.command, streams.dither)
    dither = streams.dither.values / 5e-9
    assert dither.std() == pytest.approx(1, abs=3 / np.sqrt(2 * dither.size))
    assert abs(np.mean(dither[:, 1:] * dither[:, :-1])) < 3 / np.sqrt(dither.size)
    assert abs(np.mean(dither[0] * dither[1])) < 3 / np.sqrt(dither.size / 2)
    air = streams.open_loop.values
    earlier = np.concatenate([air[:, :1], air[:, :-1]], axis=1)
    np.testing.assert_allclose(
        streams.pseudo_open_loop, (air + earlier) / 2, atol=1e-6 * abs(air).max()
    )


def test_draws_follow_their_distributions_and_splits_their_shares():
    scenario = tiny({"randomize": DRAWS})
    skies = [
        randomize.episode_setup(scenario, scenario.randomize, k).atmosphere for k in range(400)
    ]
    assert stats.kstest([x.r0 for x in skies], stats.uniform(0.1, 0.1).cdf).pvalue > 1e-3
    weights = [layer.weight for x in skies for layer in x.layers]
    assert stats.kstest(weights, stats.loguniform(0.01, 1).cdf).pvalue > 1e-3
    assert stats.binomtest(sum(x.outer_scale == 10 for x in skies), 400).pvalue > 1e-3
    assert stats.pearsonr([x.r0 for x in skies], [x.layers[0].speed for x in skies]).pvalue > 1e-3
    names = randomize.splits((0.7, 0.2, 0.1), 1000)
    assert [names.count(x) for x in randomize.SPLITS] == [700, 200, 100]
    assert names[:10] == randomize.splits((0.7, 0.2, 0.1), 10)


def test_setting_a_key_takes_it_out_of_the_draws():
    drawn = {
        x.key
        for x in aosim.load(
            "training", {"atmosphere.seeing": 1, "atmosphere.profile": "lco"}
        ).randomize
    }
    assert drawn == {"atmosphere.outer_scale", "star.magnitude"}


@pytest.mark.parametrize(
    ("keys", "episodes", "message"),
    [
        ({"record.phase": 1, "duration": 1000}, 10**5, r"needs about [\d,.]+ GB of disk"),
        ({}, 1, "names no stream"),
        ({"record.strehl": 1}, 0, "episodes: 0"),
        ({"record.strehl": 1, "sweep.seed": [1, 2]}, 1, "Set seed to one value"),
        (
            {"record.strehl": 1, "randomize.atmosphere.layers.weight": {"choice": [0]}},
            1,
            "no turbulence",
        ),
    ],
)
def test_what_cannot_be_written_is_refused_at_the_start(tmp_path, keys, episodes, message):
    with pytest.raises(aosim.InputError, match=message):
        dataset(keys, tmp_path / "out", episodes)
    assert not (tmp_path / "out").exists()
