"""The whole fast loop against the plain one."""

import itertools

import numpy as np
import pytest
from astropy.io import fits
from scipy import stats

import aosim
from aosim.backends.cpu.device import CPU
from aosim.loop import plain
from aosim.optics.plain import fourier_waves, pupil_mean
from aosim.optics.sensors.shack_hartmann import ShackHartmann
from aosim.support.seeds import stream_keys
from aosim.system.plain import build_plain_camera, build_plain_system
from tests.support.systems import STREAMS, case_of, instrument, run_fast, tiny
from tests.support.wavefronts import lopsided_mask

BRIEF = {"duration": 0.2, "settle": 0.15, "record": dict.fromkeys(STREAMS, 1)}
ANALYSED = slice(300, None)


def plain_streams(case, system=None):
    """The streams of the plain loop, under the names that a run records them by."""
    system = system or build_plain_system(case.instrument)
    exposure = plain.Exposure()
    rows = []
    for frame in itertools.islice(plain.run(system), case.frames):
        correction = frame.correction
        target = frame.residual[plain.TARGET]
        at_sensor = frame.residual[plain.GUIDE_STAR].real
        row = {
            "open_loop": system.mirror.modes_of(at_sensor + correction.opd),
            "command": correction.command,
            "excess": correction.excess,
            "residual": system.mirror.modes_of(at_sensor),
            "measurement": frame.measurement,
            "pseudo_open_loop": frame.measurement + exposure(correction.command),
            "phase": target[len(target) // 2].real,
            "sensed": at_sensor,
            "incoming": at_sensor + correction.opd,
            **frame.image._asdict(),
        }
        if case.instrument.stage.has_real_sensor:
            photons = case.instrument.photons_per_frame()
            row["sensor_image"] = system.sensor.image * (photons if photons < np.inf else 1)
        rows.append(row)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def assert_equals_the_plain_loop(keys, error=1e-4):
    """By default to rounding: float32 holds the turbulence, 1000 times the residual, to 1e-7."""
    case = case_of(tiny(BRIEF | keys | {"exact": True}))
    streams, _, tally = run_fast(case)
    expected = plain_streams(case)
    for name in set(streams) - {"dither"}:  # which is in the command
        difference = streams[name] - expected[name]
        assert abs(difference).max() <= error * abs(expected[name]).max(), name
        assert difference[ANALYSED].std() <= 10 * error * expected[name][ANALYSED].std(), name

    kept = {name: stream[ANALYSED] for name, stream in expected.items()}
    mean_image = kept["intensity"].mean(axis=0).ravel()
    np.testing.assert_allclose(tally.intensity.mean, mean_image, 10 * error, 1e-20)
    assert tally.peak == pytest.approx(kept["peak"].mean(), rel=error)
    strehl = kept["strehl" if case.instrument.science.spatial_filter else "peak"]
    assert tally.strehl == pytest.approx(strehl.mean(), rel=error)

    mask = case.instrument.pupil.mask()
    waves = fourier_waves(len(mask), case.instrument.stage.mirror.order)
    named = (waves.real + waves.imag) * mask / mask.sum()
    window = np.sin(np.pi * np.arange(100) / 100)[:, None] ** 2 / np.sqrt(37.5)
    spectra = {"incoming": tally.open_loop_spectrum, "sensed": tally.residual_spectrum}
    for name, spectrum in spectra.items():
        series = np.tensordot(kept[name], named, ((1, 2), (1, 2)))
        power = abs(np.fft.rfft(window * series, 2048, axis=0)) ** 2
        assert (abs(spectrum - power) < 20 * error * power.max(axis=0)).all(), name
    return expected


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"controller.kind": "open", "science.coronagraph": "none"},
        {"controller.kind": "predictor", "mirror.dither": "2 nm"},
        {"controller.kind": "wiener", "controller.objective": "exposure", "sensor.gain": 0.8},
        {"controller": {"kind": "wiener", "taps": 5}, "loop.delay": 0.8, "telescope.pixels": 33},
        {"controller.kind": "predictor", "star.magnitude": "-inf", "telescope.pixels": 33},
        {"controller.gain": 0.5, "loop.delay": 0.5, "telescope.obscuration": 0.3},
        {"controller": {"gain": 0.3, "leak": 0.01}, "mirror.response_time": "0.4 ms"},
        {
            "controller.gain": 0.3,
            "loop.delay": 2.8,
            "sensor.spatial_filter": False,
            "mirror.dither": "1 nm",
        },
        {"science": {"spatial_filter": False, "radius": 9, "sampling": 2, "wavelength": "1.6 um"}},
        {"telescope.pixels": 71, "mirror.actuators": 34, "telescope.diameter": 4, "loop.delay": 1},
        {"atmosphere.scintillation": True, "aberrations.static": "20 nm", "science.order": 4},
    ],
    ids=str,
)
def test_the_ideal_system_equals_the_plain_loop(keys):
    assert_equals_the_plain_loop(keys)


PYRAMID = {"sensor.kind": "pyramid", "sensor.modulation": 1, "record.sensor_image": 1}
REAL = {"controller.gain": 0.3, "mirror.kind": "actuators"}
COLOURED = {
    "atmosphere": {"scintillation": True, "dispersion": True, "zenith_angle": 40},
    "science.bandwidth": 0.2,
    "record.field": 0,
}


def with_record(keys):
    streams = {name[7:]: x for name, x in keys.items() if name.startswith("record.")}
    others = {name: x for name, x in keys.items() if not name.startswith("record.")}
    return others | {"record": BRIEF["record"] | streams}


@pytest.mark.parametrize(
    "keys",
    [
        PYRAMID | REAL | {"sensor.read_noise": 1, "sensor.excess_noise": 2, "sensor.gain": 0.9},
        PYRAMID | {"controller.kind": "predictor", "science.coronagraph": "vortex"},
        PYRAMID | {"controller.kind": "wiener", "sensor.spatial_filter": True},
        PYRAMID | REAL | {"sensor.slopes": "normalised", "star.magnitude": "-inf"},
        PYRAMID
        | REAL
        | COLOURED
        | {"science.coronagraph": "lyot", "science.planets": [{"x": 3, "y": 1, "contrast": 1e-2}]},
        REAL | {"sensor.kind": "zernike", "sensor.wavelength": "2.2 um", "record.sensor_image": 1},
        REAL | {"mirror.shift": [0.2, -0.1], "mirror.rotation": 2, "sensor.spatial_filter": True},
        REAL
        | {
            "aberrations": {"static": "20 nm", "drifting": "9 nm", "drift_time": 0.1},
            "atmosphere.changes": [{"time": 0.2, "r0": 0.1}],
            "telescope.vibrations": [{"frequency": 48, "rms": "20 mas"}],
            "sensor.offset": [3, 1],
        },
        PYRAMID
        | REAL
        | {
            "loop.rate": 1000,
            "second_stage": {
                "sensor": {"kind": "pyramid", "modulation": 0, "wavelength": "1.2 um"},
                "mirror": {"actuators": 6, "dither": "1 nm"},
                "loop.rate": 2000,
                "controller.gain": 0.3,
            },
        },
    ],
    ids=lambda keys: " ".join(sorted(keys)),
)
def test_a_real_instrument_equals_the_plain_loop(keys):
    assert_equals_the_plain_loop(with_record(keys))


@pytest.mark.parametrize(
    ("kind", "delay"), [("pyramid", 1.5), ("shack-hartmann", 0.8), ("ideal", 2)]
)
def test_so_does_a_mirror_that_runs_out_of_stroke_on_any_pupil(kind, delay, tmp_path, monkeypatch):
    # The lenslets' own fast form has a stated error, which is tested with its kernel.
    monkeypatch.setattr(
        ShackHartmann, "plain", lambda optics, field: optics.images(field[None].astype("c8"))[0]
    )
    fits.writeto(tmp_path / "pupil.fits", lopsided_mask(60))
    keys = REAL | {
        "telescope.pupil": tmp_path / "pupil.fits",
        "sensor.kind": kind,
        "loop.delay": delay,
        "star.magnitude": "-inf",
        "mirror.stroke": "0.3 um",
        "record.sensor_image": int(kind != "ideal"),
    }
    expected = assert_equals_the_plain_loop(with_record(keys))
    assert abs(expected["excess"]).max() > 2e-8


@pytest.mark.parametrize("excess", [1, 2])
def test_whole_counts_are_the_plain_detectors(excess):
    """The loop is open, since a closed one would grow the difference of a single photon."""
    keys = PYRAMID | {"controller.kind": "open", "sensor.slopes": "normalised"}
    keys |= {"sensor.read_noise": 0.5, "sensor.excess_noise": excess, "star.magnitude": 5}
    case = case_of(tiny(BRIEF | with_record(keys)))
    fast = run_fast(case)[0]["sensor_image"]
    expected = plain_streams(case)["sensor_image"]
    noise = np.sqrt(excess * expected.mean())
    # The fast quantiles are series, which are right to a few percent of the noise.
    assert (fast - expected).std() < 0.05 * noise


def test_the_science_detectors_counts_equal_the_plain_cameras():
    case = case_of(tiny(BRIEF | {"detector": {"exposure": "2 ms", "read_noise": 2}}))
    offsets, shares = np.polynomial.legendre.leggauss(3)
    within_pixels = (np.arange(-4, 5)[:, None] + offsets / 2).ravel()
    camera = build_plain_camera(case.instrument, within_pixels)
    system = build_plain_system(case.instrument)._replace(camera=camera)
    binning = np.kron(np.eye(9), shares / 2)
    pixels = binning @ plain_streams(case, system)["intensity"] @ binning.T
    images = pixels.reshape(100, 4, 9, 9).mean(axis=1)
    mean = images * 1.778e7 * np.pi / 4 * case.instrument.pupil.mask().mean() * 1.5**2 * 2e-3
    deviates = CPU.normal_table(stream_keys(1, [(10, 0)]), 0, 0, 100, 162).reshape(100, 2, 9, 9)
    photons = stats.poisson.ppf(stats.norm.cdf(deviates[:, 0].astype(float)), mean)
    missed = abs(run_fast(case)[0]["counts"] - photons - 2 * deviates[:, 1])
    # A mean that is off by 1e-4 of itself moves a count that often.
    assert missed.max() < 1.01
    assert missed.mean() < 1e-4 * mean.mean()


def test_100_radians_of_piston_change_nothing():
    def lift(start, paths):
        frames = np.arange(start, start + len(paths))
        paths += 100 * 800e-9 / (2 * np.pi) * np.cos(frames)[:, None, None]

    case = case_of(tiny(BRIEF))
    level = run_fast(case)[0]
    lifted = run_fast(case, disturb=lift)[0]
    # float32 holds 100 rad to 8e-6 rad; the residual is about 0.3 rad.
    for name in STREAMS:
        assert abs(lifted[name] - level[name]).max() <= 1e-4 * abs(level[name]).max()


def test_the_plain_loop_rejects_a_steady_wavefront_as_its_equations_say():
    """With the delay 0.5, an integrator leaves r[t] = r[t-1] - gain (r[t-1] + r[t-2]) / 2."""
    keys = {"loop.delay": 0.5, "controller.gain": 0.4, "sensor.spatial_filter": False}
    system = build_plain_system(instrument(keys | {"star.magnitude": "-inf"}))
    mode = system.mirror.modes[5]
    system = system._replace(turbulence=lambda time: 1e-8 * np.array([mode, mode]))
    mask = instrument().pupil.mask()
    frames = itertools.islice(plain.run(system), 12)
    residuals = [1e8 * pupil_mean(frame.residual[0] * mode, mask) for frame in frames]
    expected = [1, 1]
    for _ in range(11):
        expected.append(expected[-1] - 0.4 * (expected[-1] + expected[-2]) / 2)
    np.testing.assert_allclose(residuals, expected[1:], atol=1e-9)


def test_a_controller_that_learns_has_no_plain_form():
    with pytest.raises(aosim.InputError, match="adaptive controller has no plain form"):
        build_plain_system(instrument({"controller.kind": "adaptive"}))
