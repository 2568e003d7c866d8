import numpy as np
import pytest
from scipy import signal

from aosim.atmosphere import knots, vibration
from aosim.atmosphere.flow import Flow, Wind
from aosim.backends.cpu.device import CPU
from aosim.optics.folded_pupil import FoldedPupil
from aosim.support.seeds import Stream, stream_keys
from aosim.system.atmosphere import build_atmosphere
from tests.atmosphere.test_flow import RADIANS_PER_METRE, assert_mean_is_one, von_karman
from tests.support.systems import frames_of, instrument

SQUARE = np.ones((24, 24), bool)


def sky(keys):
    return build_atmosphere(instrument(keys), FoldedPupil(CPU, SQUARE), Stream.TURBULENCE, range(1))


def training_sky(keys):
    trained = instrument(keys).in_training()
    return build_atmosphere(trained, FoldedPupil(CPU, SQUARE), Stream.TRAINING, range(1))


def test_knots_give_a_steady_gaussian_correlation():
    for start in np.linspace(0, 1, 7):
        lags = np.linspace(0, 3, 13)
        weights = knots.knot_weights(start + lags[:, None] / knots.SPACING - np.arange(-6, 7))
        np.testing.assert_allclose(weights @ weights[0], np.exp(-(lags**2)), atol=4e-3)


def test_a_boiling_screen_keeps_its_spectrum_and_decorrelates_as_it_moves():
    """One pixel a frame along x, and a decorrelation time of four frames."""
    flow = Flow(CPU, [Wind(0.15, 0.1, 0, 4)], 25, SQUARE, 0.1, 1, 5, [()])
    phase = RADIANS_PER_METRE * frames_of(flow.render, 1000, 3508, 24)
    for step in 2, 5, 12:
        squares = (phase[:3500, step:] - phase[:3500, :-step]) ** 2
        ratios = squares.reshape(35, -1).mean(axis=1) / von_karman(0.1 * step, 0.15, 25)
        assert_mean_is_one(ratios, 0.005 + 0.07 * step ** (-5 / 3), 0.04)  # as for a frozen one
    ripples = np.diff(phase, 2, axis=1)  # of small scales, which give many independent samples
    for lag in 2, 4, 8:
        early = ripples[:3500, :, :-lag]
        late = ripples[lag : 3500 + lag, :, lag:]
        found = (early * late).reshape(35, -1).mean(axis=1) / np.mean(ripples**2)
        assert_mean_is_one(1 + found - np.exp(-((lag / 4) ** 2)), bias=4e-3, sharper_than=0.01)


UNSTEADY = {
    "atmosphere.decorrelation_time": "21 ms",
    "atmosphere.changes": [{"time": 0.1, "turn": 130, "speed_factor": 2}, {"time": 0.2, "r0": 0.1}],
    "telescope.vibrations": [{"frequency": 50, "rms": "10 mas"}],
}


def test_any_frame_can_be_made_alone_and_none_jumps():
    whole = frames_of(sky(UNSTEADY), 0, 600, 24)
    np.testing.assert_array_equal(frames_of(sky(UNSTEADY), 333, 100, 24), whole[333:433])
    whole -= whole.mean(axis=(1, 2), keepdims=True)
    # A jump at a knot or a change would stand out of the high differences of a smooth series.
    roughness = np.diff(whole, 3, axis=0).std(axis=(1, 2))
    assert (roughness < 3 * signal.medfilt(roughness, 21))[10:-10].all()


def test_the_screen_goes_where_the_changing_wind_takes_it_and_scales_with_r0():
    """From 25 m/s along x, evenly to 75 m/s, and then at once towards y: 400 pixels/s at first."""
    keys = {"atmosphere.layers": [{"speed": 25}]}
    changes = [{"time": 0.01, "speed_factor": 3, "r0": 0.08}, {"time": 0.010001, "turn": 90}]
    frames = frames_of(sky(keys | {"atmosphere.changes": changes}), 0, 31, 24)
    # 8 pixels along x by frame 20, and then 6 along y by frame 30.
    for frame, (rows, columns) in (20, (0, 8)), (30, (6, 8)):
        before = frames[0, : 24 - rows, : 24 - columns]
        after = frames[frame, rows:, columns:]
        expected = 2 ** (5 / 6) * (before - before.mean())
        np.testing.assert_allclose(after - after.mean(), expected, atol=2e-3 * expected.std())
    trained_on = (
        frames_of(training_sky(x), 0, 31, 24)
        for x in (keys, keys | {"atmosphere.changes": changes})
    )
    np.testing.assert_array_equal(*trained_on)


def test_a_vibration_has_its_rms_direction_frequency_and_width():
    line = {"frequency": 48, "rms": "20 mas", "direction": 60, "width": 6}
    frames = frames_of(sky({"atmosphere.r0": 1e6, "telescope.vibrations": [line]}), 0, 20_000, 24)
    along_y, along_x = (
        np.diff(frames, axis=axis).mean(axis=(1, 2)) / (1.5 / 24) for axis in (1, 2)
    )
    np.testing.assert_allclose(along_y, along_x * 3**0.5, atol=1e-3 * along_y.std())
    # 10 s of a line 6 Hz wide hold about 90 independent amplitudes.
    assert np.degrees(2 * along_x.std()) * 3.6e6 == pytest.approx(20, rel=3 / 2 / 90**0.5)

    keys = stream_keys(1, [(k,) for k in range(20)])
    series = vibration.tilts(vibration.Line(48, 1, 0, 6), keys, np.arange(20_000) / 200)
    frequency, psd = signal.welch(series.T, 200, nperseg=2000)
    weights = psd.mean(axis=0) / psd.mean(axis=0).sum()
    error = (20 * 900) ** -0.5
    assert series.var() == pytest.approx(1, abs=3 * error)
    assert weights @ frequency == pytest.approx(48, abs=3 * 2.55 * error)
    assert (weights @ (frequency - 48) ** 2) ** 0.5 == pytest.approx(6 / 2.355, rel=3 * error)
