import warnings

import numpy as np
import pytest
from astropy.io import fits

import aosim
from aosim.optics.masks import annulus, enclosing_circle
from aosim.scenario.cases import instrument_of
from aosim.scenario.writing import overview
from tests.support.systems import instrument, simulate, stop_of, tiny
from tests.support.wavefronts import lopsided_mask, mismatch


def mask_of(path):
    return instrument({"telescope.pupil": path, "telescope.pixels": 40}).pupil.mask()


def test_a_pupil_is_the_same_in_any_size_type_place_and_hdu(tmp_path):
    fine = lopsided_mask(400) >= 0.5
    expected = fine.reshape(40, 10, 40, 10).mean(axis=(1, 3))
    moved = np.pad(fine, ((3, 90), (41, 0)))
    images = {
        "plain.fits": fine.astype(float),
        "moved.FITS": moved.astype(np.uint8),
        "scaled.fits.gz": 255 * moved.astype(np.uint16),
        "blank.fits": np.where(moved, 1, np.nan)[None].astype(np.float32),
    }
    for name, image in images.items():
        units = [
            fits.PrimaryHDU(),
            fits.ImageHDU(np.ones((2, 1))),
            fits.ImageHDU(image),
            fits.ImageHDU(image[..., ::-1], name="FLIP"),
        ]
        fits.HDUList(units).writeto(tmp_path / name)
        # The circle through the outer pixels' centres is a twentieth of a coarse pixel small.
        np.testing.assert_allclose(mask_of(tmp_path / name), expected, atol=0.03)
    for unit in "3", "flip":
        np.testing.assert_allclose(
            mask_of(f"{tmp_path}/plain.fits[{unit}]"), expected[:, ::-1], atol=0.03
        )


def test_the_smallest_circle():
    angles = np.array([0.1, 2.0, 4.4, 1.0, 3.0, 5.5])
    points = np.array([5, 5, 5, 4, 4.9, 1])[:, None] * np.column_stack(
        [np.cos(angles), np.sin(angles)]
    )
    centre, diameter = enclosing_circle(points + np.array([2, -7]))
    assert (*centre, diameter) == pytest.approx((2, -7, 10))


def test_a_stop_is_not_stretched_and_a_margin_narrows_it(tmp_path):
    fits.writeto(tmp_path / "stop.fits", annulus(96, 0.8, 0.3))
    keys = {"science.coronagraph": "lyot", "telescope.obscuration": 0.2, "telescope.pixels": 96}
    forms = {"stop": tmp_path / "stop.fits"}, {"stop_diameter": 0.8, "stop_obscuration": 0.3}
    read, made = (stop_of(tiny(keys | {"science": x})) for x in forms)
    assert mismatch(read, made) < 1e-5
    narrowed = stop_of(tiny(keys | {"science": {"stop_diameter": 1, "stop_margin": 0.05}}))
    assert narrowed.mean() * 4 / np.pi == pytest.approx(0.9**2 - 0.3**2, abs=2 / 96)


def test_a_named_pupil_brings_its_diameter_and_its_area():
    scenario = aosim.load("paper", {"telescope.pupil": "VLT"})
    assert scenario.telescope.diameter == 8
    # A secondary of 1.116 m in 8.12 m, and four spiders of 4 cm by about 3.6 m.
    expected = 1 - (1.116 / 8.1196) ** 2 - 4 * 0.04 * 3.6 / (np.pi * 4.06**2)
    assert instrument_of(scenario).pupil.open_fraction() == pytest.approx(expected, abs=0.007)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"telescope.pupil": "magelan"}, "Did you mean magellan"),
        ({"telescope.pupil": "none.fits"}, "telescope.pupil: there is no file"),
        ({"telescope.pupil": __file__}, "telescope.pupil: .* cannot be read"),
        (
            {"science.stop": "none.fits", "science.coronagraph": "lyot"},
            "science.stop: .* cannot be read",
        ),
        ({"science.stop_diameter": 0, "science.coronagraph": "lyot"}, "passes none"),
        ({"science.order": 3}, "Give 2 or 4"),
        ({"mirror.kind": "actuators", "mirror.modes": 500}, "make only"),
        ({"mirror.kind": "actuators", "mirror.actuators": 13}, "can carry"),
        ({"sensor.kind": "pyramid", "sensor.subapertures": 13}, "at least 26"),
        ({"sensor.kind": "pyramid", "sensor.modulation_points": 10}, "multiple of 4"),
        ({"sensor.kind": "Shack Hartmann", "sensor.sampling": 1}, "raise telescope.pixels to 42"),
        ({"record.sensor_image": 1}, "forms no image"),
        ({"detector.exposure": "0.7 ms"}, "whole number of frames"),
        ({"detector.exposure": "1 ms", "star.magnitude": "-inf"}, "no photons to count"),
    ],
)
def test_a_fault_is_named(changes, message):
    with pytest.raises(aosim.InputError, match=message):
        tiny(changes)


@pytest.mark.parametrize(
    "key", ["sensor.modulation", "mirror.modes", "science.charge", "detector.read_noise"]
)
def test_a_key_that_nothing_uses_is_named(key):
    with pytest.warns(aosim.AosimWarning, match=f"{key} has no effect"):
        aosim.load("small", {key: 4})


@pytest.mark.parametrize(
    ("name", "r0", "wind"),
    [("armazones", 0.157, 9.21), ("Paranal", 0.1438, 8.97), ("Mauna Kea", 0.2, 18.07)],
)
def test_named_profiles(name, r0, wind):
    figures = overview(aosim.load("small", {"atmosphere.profile": name}))
    assert (figures["r0_m"], figures["mean_wind_m_s"]) == pytest.approx((r0, wind), 3e-3)


def profile(tmp_path, text, encoding="utf-8", **keys):
    (tmp_path / "site.txt").write_bytes(text.encode(encoding))
    with warnings.catch_warnings(action="error"):
        return aosim.load(
            "small", {"atmosphere": {"profile": tmp_path / "site.txt"} | keys}
        ).atmosphere


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        ",height,,weight,speed,direction\n,0,,0.75,10.5,60\n,1250,,0.25,20,-90\n",
        "height,weight,speed,direction\n0,0.75,10.5,60\n1250,0.25,20,-90\n",
        "Site, 2024\r\n\r\nAltitude (km);Cn² [%];Wind speed (m/s);Wind direction "
        "(°)\r\n0;75;10,5;60\r\n;;;\r\n1,25;25;20;-90\r\n",
        "# My profile of 2 layers\n# h [m]  frac  v [m/s]  dir [deg]\n0 .75 10.5 60\n 1.25e3  "
        "0.25  20  -90 # top\n",
        "DIR\tV_KMH\tH_KM\tSTRENGTH\t\n60\t37,8\t0\t3\t\n-90\t72\t1,25\t1\t\n",
        "layer,Height,Weight,Speed,Direction\n,m,,m/s,deg\n"
        '1,0,"75 %",10.5,60\n2,"1,250",25%,20,−90\nTotal,,100,,\n',
        "height weight wind speed wind direction\n0 0,75 10,5 60\n1250 0,25 20 -90",
    ],
)
def test_a_table_is_the_same_however_it_is_saved(tmp_path, text, encoding):
    air = profile(tmp_path, text, encoding)
    assert [(x.height, x.weight, x.speed, x.direction) for x in air.layers] == [
        (0, 0.75, 10.5, 60),
        (1250, 0.25, 20, -90),
    ]
    assert air.r0 == 0.16


@pytest.mark.parametrize(
    "columns",
    [
        "Cn2 dh (m^1/3)\n3e-13\n1e-13",
        "J [1e-13 m^(1/3)]\n3\n1",
        "Cn2 (m^-2/3),dh (km)\n3e-16,1\n5e-17,2",
    ],
)
def test_absolute_strengths_give_r0(tmp_path, columns):
    text = "\n".join(
        f"{x},{y}" for x, y in zip(columns.split("\n"), ["v,dir", "5,0", "9,0"], strict=True)
    )
    expected = (0.423 * (2 * np.pi / 500e-9) ** 2 * 4e-13) ** -0.6
    assert profile(tmp_path, text).r0 == pytest.approx(expected)
    assert profile(tmp_path, text, r0_wavelength="1 um").r0 == pytest.approx(expected * 2**1.2)
    assert profile(tmp_path, text, r0=0.3).r0 == 0.3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0.75,10\n1250,0.25,20", "does not say what its columns are"),
        ("h,weight\n0,1\n9,1", "no column for each layer's speed"),
        ("h;weight;v\n0;1;5\n1,250;2;5", "ambiguous"),
        ("h,cn2,v\n0,1e-16,5\n900,1e-17,5", "thickness"),
        ("weight,v,dir\n1,5,1.05\n1,5,1.31", "could be radians"),
        ("weight,v (mach),dir\n1,5,0", "not one of a speed"),
        ("weight,v,dir\n1,5,0\n1,fast,0", "line 3: 'fast' is not a number"),
        ("weight,v,dir\n1,5,0\n1,5\n1,5,0", "line 3: has 2 values"),
        ("weight,v,dir\n#DIV/0!,5,0\n1,5,0", "line 2: '#DIV/0!' is not a number"),
        ("SIMPLE  =  T", "nor their units"),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_cause(tmp_path, text, message):
    with pytest.raises(aosim.InputError, match=message):
        profile(tmp_path, text)


def test_a_result_keeps_swept_profiles_whose_files_are_gone(tmp_path):
    paths = [tmp_path / "slow.csv", tmp_path / "fast.csv"]
    for path, speed in zip(paths, (5, 25), strict=True):
        path.write_text(f"cn2dh,v,dir\n{speed}e-14,{speed},0\n")
    result = simulate(
        tiny({"sweep.atmosphere.profile": paths, "controller.gain": 0.3}), tmp_path / "out"
    )
    for path in paths:
        path.unlink()
    assert [x.setup for x in aosim.open_result(tmp_path / "out").cases] == [
        x.setup for x in result.cases
    ]


@pytest.mark.parametrize(
    "text",
    [
        "height （km）,weight,speed\n2,3,8\n9,1,20\n",
        "height (km),weight,speed\nkm,,m/s\n2,3,8\n9,1,20\n",
        "height (km),weight,speed,remarks\n2,3,8,\n9,1,20,\n",
    ],
    ids=["wide brackets", "a unit twice", "an empty column"],
)
def test_a_profile_may_be_typed_in_other_ways(text, tmp_path):
    (tmp_path / "site.csv").write_text(text, encoding="utf-8")
    layers = tiny({"atmosphere.profile": tmp_path / "site.csv"}).atmosphere.layers
    assert [(x.height, x.speed) for x in layers] == [(2000, 8), (9000, 20)]
