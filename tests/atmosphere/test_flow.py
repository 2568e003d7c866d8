import numpy as np
import pytest
from scipy import ndimage, special

from aosim.atmosphere.flow import Flow, Wind
from aosim.atmosphere.screen import Screen
from aosim.backends.cpu.device import CPU
from aosim.optics.folded_pupil import FoldedPupil
from aosim.scenario.cases import instrument_of
from aosim.system.atmosphere import build_atmosphere
from tests.support.discs import disc
from tests.support.systems import frames_of, record, tiny

RADIANS_PER_METRE = 2 * np.pi / 500e-9


def von_karman(distance, r0, outer_scale):
    """The phase structure function, as the Hankel transform of the spectrum."""
    if np.isinf(outer_scale):
        return 6.88388 * (distance / r0) ** (5 / 3)
    x = 2 * np.pi * distance / outer_scale
    shape = 1 - 2 ** (1 / 6) / special.gamma(5 / 6) * x ** (5 / 6) * special.kv(5 / 6, x)
    return 0.172629 * (outer_scale / r0) ** (5 / 3) * shape


def assert_mean_is_one(ratios, bias, sharper_than):
    """Within four standard errors, plus the method's stated bias; and the test has teeth."""
    error = np.std(ratios, ddof=1) / np.sqrt(len(ratios))
    assert error < sharper_than
    assert abs(np.mean(ratios) - 1) < 4 * error + bias


@pytest.mark.parametrize("start", [0, 10**6], ids=["early", "late"])
@pytest.mark.parametrize("direction", [0, 90, 217])
def test_structure_function_is_von_karman_out_to_the_diameter(start, direction):
    pixels = 48
    pitch = 0.1
    r0 = 0.15
    outer_scale = 25
    wind = [Wind(r0, 7.37, direction)]  # more than the pupil's width per frame
    mask = np.ones((pixels, pixels), bool)
    air = Flow(CPU, wind, outer_scale, mask, pitch, 1, seed=3, labels=[(direction,)])
    phase = RADIANS_PER_METRE * frames_of(air.render, start, 2400, pixels)
    for step in (1, 2, 4, 12, 33, 47):
        for dy, dx in ((0, step), (step, 0), (step, step), (step, -step)):
            moved = np.roll(phase, (-dy, -dx), (1, 2)) - phase
            valid = moved[:, : pixels - dy, max(0, -dx) : pixels - max(0, dx)]
            ratios = (valid**2).reshape(60, -1).mean(1)
            ratios /= von_karman(pitch * np.hypot(dy, dx), r0, outer_scale)
            # The grid lacks the power beyond its Nyquist frequency: 7 % at one pixel.
            assert_mean_is_one(ratios, 0.005 + 0.07 * step ** (-5 / 3), 0.04)


def test_infinite_outer_scale_gives_nolls_variances():
    pixels = 32
    r0 = 0.2
    mask, x, y = disc(pixels)
    plane = np.column_stack([np.ones(mask.sum()), x[mask], y[mask]])
    whole = []
    without_tilt = []
    for seed in range(100):  # tilt is correlated over any distance, so one screen will not do
        air = Flow(CPU, [Wind(r0, 0, 0)], np.inf, mask, 1 / pixels, 1, seed, [()])
        far = Flow(CPU, [Wind(r0, 1.7e6, 30)], np.inf, mask, 1 / pixels, 1, seed, [(1,)])
        frames = np.concatenate(
            [frames_of(air.render, 0, 1, pixels), frames_of(far.render, 0, 14, pixels)]
        )
        phase = RADIANS_PER_METRE * frames[:, mask].T
        whole.append(phase.var(axis=0).mean())
        without_tilt.append((phase - plane @ np.linalg.lstsq(plane, phase)[0]).var())
    # Noll's figures have three digits, and the pixelated disc is 0.5 % too wide.
    assert_mean_is_one(np.array(whole) / (1.03 * r0 ** (-5 / 3)), 0.01, 0.03)
    assert_mean_is_one(np.array(without_tilt) / (0.134 * r0 ** (-5 / 3)), 0.01, 0.015)


@pytest.mark.parametrize("pixels", [21, 32])
def test_frames_equal_plain_spline_interpolation_across_patches(pixels):
    winds = [Wind(0.2, 31, 200), Wind(0.3, 12, 90), Wind(0.4, 0, 0)]
    pitch = 0.05
    rate = 100
    mask, _, _ = disc(pixels)
    frames = frames_of(Flow(CPU, winds, 25, mask, pitch, rate, 1, [()]).render, 0, 120, pixels)
    screens = [
        Screen(CPU, pitch, 25, 1, [(i,)]).coefficients(-400, -50, 800, 900)[0] for i in range(3)
    ]
    for frame in range(120):  # the fastest layer gets new patches twice
        expected = 0
        for wind, screen in zip(winds, screens, strict=True):
            angle = np.radians(wind.direction)
            travel = frame * wind.speed / (pitch * rate)
            y = np.nonzero(mask)[0] + 401.25 - travel * np.sin(angle)
            x = np.nonzero(mask)[1] + 51.25 - travel * np.cos(angle)
            values = ndimage.map_coordinates(screen, [y, x], order=3, prefilter=False)
            expected += values * wind.r0 ** (-5 / 6)
        assert (frames[frame][mask] - expected).std() < 1e-5 * expected.std()


def test_weights_zenith_angle_and_wavelength_set_the_strength():
    layers = [{"weight": w, "speed": s, "direction": 10} for w, s in ((2, 90), (1, 90), (3, 71))]
    changes = {"layers": layers, "r0": 0.3, "r0_wavelength": "1 um", "zenith_angle": 60}
    setup = tiny({"atmosphere": changes, "loop.rate": 50, "controller.kind": "open"})
    air = build_atmosphere(
        instrument_of(setup), FoldedPupil(CPU, np.ones((24, 24), bool)), 0, range(1)
    )
    phase = RADIANS_PER_METRE * frames_of(air, 0, 8000, 24)
    squares = ((phase[:, 6:] - phase[:, :-6]) ** 2).reshape(40, -1).mean(1)
    expected = von_karman(6 * 1.5 / 24, 0.3 * 2 ** (-6 / 5) * 2 ** (-3 / 5), 25)
    assert_mean_is_one(squares / expected, 0.01, 0.02)


@pytest.mark.parametrize(
    ("direction", "dx", "dy"),
    [(0, 5, 0), (90, 0, 5), (180, -5, 0), (270, 0, -5), (53.130102, 3, 4), (-143.130102, -4, -3)],
)
def test_recorded_phase_moves_with_the_wind(tmp_path, direction, dx, dy):
    layer = {"speed": 12.5, "direction": direction}  # five pixels in 50 frames
    changes = {"atmosphere.layers": [layer], "controller.kind": "open", "record.phase": 50}
    streams, _ = record(changes, tmp_path)
    phase = np.where(streams.pupil, streams.phase[0], np.nan)
    moved = ndimage.shift(phase[:-1], (0, dy, dx), order=0, cval=np.nan)
    assert np.nanstd(phase[1:] - moved, axis=(1, 2)).max() < 1e-4 * np.nanstd(phase)
    assert np.nanstd(phase[1:] - phase[:-1]) > 0.2 * np.nanstd(phase)
