"""What a result must not depend on: the grid, a map's offset, its padding, or the run's length."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from scipy import signal, special

import aosim
from aosim.analysis.agreement import median_lifetime_error
from tests.support.systems import tiny

CALM = {"atmosphere.r0": 1e5, "science.spatial_filter": False}
Y, X = (np.indices((120, 120)) - 59.5) / 120
RADIUS = np.hypot(X, Y)
ASTIGMATISM = 196 * (X * X - Y * Y)  # 20 nm rms
HOLES = (np.hypot(X - 0.2, Y) < 0.06) | (np.hypot(X + 0.1, Y - 0.25) < 0.06)


def first_frame(keys, seed=1):
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        return aosim.Loop(tiny(keys)).reset(seed)


def written(folder, values):
    fits.writeto(folder / "map.fits", values, fits.Header({"BUNIT": "nanometers"}), overwrite=True)
    return folder / "map.fits"


@pytest.mark.parametrize("kind", ["static", "drifting"])
@pytest.mark.parametrize("pixels", [32, 160])
def test_random_aberrations_are_the_same_on_any_grid(kind, pixels):
    keys = CALM | {f"aberrations.{kind}": "30 nm"}
    found, expected = (first_frame(keys | {"telescope.pixels": x}) for x in (pixels, 128))
    assert np.median(found.intensity) == pytest.approx(np.median(expected.intensity), rel=0.05)
    # Without its dimming, the fifth of the variance that 32 pixels lack would add 0.011.
    assert found.strehl == pytest.approx(expected.strehl, abs=0.004)


@pytest.mark.parametrize(
    "masked",
    [
        lambda values: np.where(HOLES, np.nan, values),
        lambda values: np.where(RADIUS > 0.49, np.nan, values),
        lambda values: np.where(RADIUS > 0.49, 0, values),
    ],
    ids=["holes", "a rim of NaN", "a rim of zeros"],
)
def test_a_constant_in_a_map_changes_nothing(masked, tmp_path):
    def image(values):
        keys = {"telescope.pixels": 64, "aberrations.file": written(tmp_path, values)}
        return first_frame(CALM | keys).intensity

    level, lifted, whole = map(
        image, (masked(ASTIGMATISM + 1), masked(ASTIGMATISM + 300), ASTIGMATISM)
    )
    np.testing.assert_allclose(lifted, level, 0, 1e-4 * level.max())
    # The rim's 4 % of the area is off by a few nm at most.
    np.testing.assert_allclose(lifted, whole, 0, 0.03 * whole.max())


@pytest.mark.parametrize(
    ("key", "inside", "outside", "padding"),
    [
        ("science.apodizer", np.exp(-((RADIUS / 0.45) ** 2)), 0, 8),
        ("science.stop", 1.0 * (RADIUS < 0.45), 0, 60),
        ("aberrations.file", ASTIGMATISM, 0, 8),
        ("aberrations.file", ASTIGMATISM + 300, 300, 8),
    ],
    ids=["apodizer", "stop", "path", "path with an offset"],
)
def test_padding_is_warned_of_or_changes_nothing(key, inside, outside, padding, tmp_path):
    plain = np.where(RADIUS <= 0.5, inside, outside)
    keys = {"science.coronagraph": "lyot", key: written(tmp_path, plain)}
    assert not tiny(keys).warnings
    written(tmp_path, np.pad(plain, padding, constant_values=outside))
    (warning,) = tiny(keys).warnings
    assert warning.startswith(key)
    assert "padded" in warning

    fits.writeto(tmp_path / "padded.fits", np.pad(1.0 * (RADIUS <= 0.5), padding))
    fits.writeto(tmp_path / "plain.fits", 1.0 * (RADIUS <= 0.5))
    on_padded = first_frame(CALM | keys | {"telescope.pupil": tmp_path / "padded.fits"}).intensity
    written(tmp_path, plain)
    on_plain = first_frame(CALM | keys | {"telescope.pupil": tmp_path / "plain.fits"}).intensity
    np.testing.assert_allclose(on_padded, on_plain, 0, 1e-3 * on_plain.max())


def test_the_cameras_turbulence_does_not_depend_on_the_sensors_colour():
    keys = {"atmosphere.dispersion": True, "science.wavelength": "1650 nm"}
    blue, red = (first_frame(keys | {"sensor.wavelength": x}).turbulence for x in (4e-7, 2e-6))
    np.testing.assert_allclose(blue, red, 0, 1e-5 * red.std())
    restated = first_frame(
        keys | {"atmosphere.profile": "paranal", "atmosphere.r0_wavelength": 2e-6}
    )
    as_given = first_frame(keys | {"atmosphere.profile": "paranal"})
    np.testing.assert_allclose(restated.turbulence, as_given.turbulence, 0, 1e-5 * red.std())


@pytest.mark.filterwarnings("ignore::aosim.AosimWarning")
@pytest.mark.parametrize("frames", [1500, 4000, 20_000])
def test_a_short_records_median_lifetime_is_within_its_error(frames):
    """Nine tenths of the variance is white, and a tenth has a lifetime of 399 frames."""
    random = np.random.default_rng(frames)
    kicks = random.normal(size=(frames + 2000, 400)) * (0.1 * (1 - 0.995**2)) ** 0.5
    tail = signal.lfilter([1], [1, -0.995], kicks, axis=0)[2000:]
    series = 10 + tail + 0.9**0.5 * random.normal(size=tail.shape)
    found = aosim.measure_lifetime(series.reshape(frames, 20, 20), rate=1)
    shares = (found.error / found.lifetime).ravel()
    error = median_lifetime_error(found.lifetime.ravel(), shares, 1, found.shortfall)
    assert abs(found.median_lifetime - (0.9 + 39.9)) < 2 * error < 4 * 40.8


def test_all_the_stars_light_twinkles_as_rytov_says():
    keys = {
        "telescope.diameter": 0.4,
        "mirror.actuators": 5,
        "loop.rate": 200,
        "atmosphere.layers": [{"speed": 20, "direction": 20, "height": 10e3}],
        "atmosphere.r0": 0.4,
        "atmosphere.scintillation": True,
        "star.magnitude": "-inf",
        "sensor.kind": "zernike",
        "science": {"coronagraph": "none", "radius": 11},
    }
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        loop = aosim.Loop(tiny(keys))
    loop.reset(1)
    frames = [loop.step(np.zeros(loop.modes)) for _ in range(2000)]
    light = np.array([frame.intensity.sum() for frame in frames])

    k = np.geomspace(1e-2, 1e3, 20000)
    phase = 0.022896 * 0.4 ** (-5 / 3) * (k**2 + 25.0**-2) ** (-11 / 6) * (500 / 800) ** 2
    passed = np.sin(np.pi * 800e-9 * 10e3 * k**2) * special.j1(0.4 * np.pi * k) / (0.2 * np.pi * k)
    expected = np.sqrt(4 * np.trapezoid(phase * passed**2 * 2 * np.pi * k, k))
    # The pupil crosses itself 500 times.
    assert light.std() / light.mean() == pytest.approx(expected, rel=4 / 1000**0.5)
