"""`aosim lifetime` on files as cameras write them."""

import json
import warnings

import numpy as np
import pytest
import xarray
from astropy.io import fits

import aosim
from aosim.campaign import measuring
from aosim.campaign.measuring import Options, measure_files
from tests.support.series import autoregressive
from tests.support.systems import command, record

CUBE = (
    (40_000 + 500 * autoregressive(np.random.default_rng(1), 3, 300, 15))
    .astype(np.uint16)
    .reshape(-1, 3, 5)
)
KEPT = np.flatnonzero(np.arange(300) % 7 != 3)

pytestmark = pytest.mark.filterwarnings("ignore::aosim.AosimWarning")


def measured(folder, *names, **options):
    estimate = measure_files(
        [folder / x for x in names], Options(**options), folder / "out", True, lambda *_: None
    )
    return estimate, json.loads((folder / "out" / "summary.json").read_text())


def assert_same(estimate, cube=CUBE, **options):
    expected = aosim.measure_lifetime(cube, **options or {"rate": 500})
    np.testing.assert_allclose(estimate.mean, expected.mean, 1e-9)
    np.testing.assert_allclose(estimate.lifetime, expected.lifetime, 1e-5)


@pytest.mark.parametrize(
    "form", ["gzip", "tiles", "scaled", "scaled tiles", "pieces", "frames", "extensions", "zarr"]
)
def test_every_form_gives_the_arrays_answer(tmp_path, monkeypatch, form):
    monkeypatch.setattr(measuring, "_BLOCK_VALUES", 15 * 37)
    name = "cube.fits" + ".gz" * (form == "gzip")
    cube = CUBE.astype(float)
    unit = (fits.CompImageHDU if "tiles" in form else fits.ImageHDU)(CUBE)
    if "scaled" in form:
        unit = type(unit)((CUBE - 40_000.0).astype(np.int16))
        unit.data[5, 1, 1] = -32768
        cube = cube / 4
        cube[5, 1, 1] = np.nan
        unit.header.update(BSCALE=0.25, BZERO=10_000, BLANK=-32768)
    units = (
        list(map(fits.ImageHDU, CUBE))
        if form == "extensions"
        else [fits.ImageHDU(np.ones((3, 5))), unit]
    )
    if form in ("pieces", "frames"):
        (tmp_path / (name := "night")).mkdir()
        for index, part in enumerate(CUBE if form == "frames" else np.array_split(CUBE, 11)):
            fits.writeto(tmp_path / name / f"Cam_{index}.fits", part)
    elif form == "zarr":
        cube[5, 1, 1] = np.nan
        packing = {"dtype": "i4", "scale_factor": 0.5, "_FillValue": -1}
        with warnings.catch_warnings(action="ignore"):
            xarray.Dataset({"video": (("t", "y", "x"), cube, {}, packing)}).to_zarr(
                tmp_path / (name := "a.zarr")
            )
    else:
        fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / name)
    assert_same(measured(tmp_path, name, rate="500")[0], cube)


@pytest.mark.parametrize(
    ("cards", "key"),
    [
        ({"FPS": 500, "EXPTIME": 0.001}, "FPS"),
        ({"CDELT3": 2, "CUNIT3": "ms"}, "CDELT3"),
        ({"FRAMTIME": (2000, "[us] between frames")}, "FRAMTIME"),
        ({"EXPTIME": 0.002, "CDELT3": 1}, "EXPTIME"),
    ],
)
def test_the_header_gives_the_rate_and_it_says_so(tmp_path, cards, key):
    unit = fits.PrimaryHDU(CUBE)
    unit.header.update(cards)
    unit.writeto(tmp_path / "a.fits")
    estimate, summary = measured(tmp_path, "a.fits")
    assert (summary["rate_hz"], summary["rate_source"]) == (
        pytest.approx(500),
        f"the header's {key}",
    )
    assert any("no time between" in x for x in estimate.warnings) == (key == "EXPTIME")


@pytest.mark.parametrize(
    ("heading", "row", "column"),
    [
        ("", lambda i: f"{1.7e9 + i / 500:.4f}", None),
        ("Seconds\n\n", lambda i: f"{i / 500:.4f}".replace(".", ","), None),
        ("Frame;Time (ms);Temp\n", lambda i: f"{i};{2 * i},0;20,5", None),
        ("a,b\n", lambda i: f"1,2026-01-05T23:59:59.{2 * i:03d}Z", "B"),
        ("Time;n\n", lambda i: f"05.01.2026 01:00:00,{2 * i:03d};1", None),
        ("", lambda i: f"7 {i / 500} 9", "2"),
    ],
)
def test_a_file_of_times_shows_the_dropped_frames(tmp_path, heading, row, column):
    np.save(tmp_path / "a.npy", CUBE[KEPT])
    (tmp_path / "times").write_text(heading + "\n".join(map(row, KEPT)))
    estimate, summary = measured(tmp_path, "a.npy", times=tmp_path / "times", time_column=column)
    assert summary["dropped_frames"] == 43
    assert_same(estimate, CUBE[KEPT], times=KEPT / 500)


def test_the_command_takes_frames_with_their_own_time_stamps(tmp_path):
    for index in KEPT[:60]:
        header = fits.Header({"DATE-OBS": f"2026-01-05T01:00:00.{2 * index:03d}"})
        fits.writeto(tmp_path / f"f{index}.fits", CUBE[index], header)
    done = command(
        "lifetime", *tmp_path.glob("*.fits"), "--remove-noise", "--out", tmp_path / "out"
    )
    assert "Rate: 500 Hz, from the headers' DATE-OBS; 10 frames dropped" in done.stderr
    assert fits.getdata(tmp_path / "out" / "maps.fits", "NOISE_VARIANCE").shape == (3, 5)


def test_a_runs_own_stream_gives_its_lifetimes(tmp_path):
    _, result = record({"record": {"intensity": 1, "phase": 50}, "realizations": 2}, tmp_path)
    estimate, _ = measured(tmp_path, "small/streams.zarr")
    np.testing.assert_allclose(estimate.lifetime, result.cases[0].lifetime, 1e-4)


def test_faults_name_their_file(tmp_path):
    np.save(tmp_path / "a1.npy", CUBE)
    np.save(tmp_path / "a2.npy", CUBE[:, :2])
    fits.writeto(tmp_path / "cut.fits.gz", np.tile(CUBE, (1, 5, 5)) + np.arange(25, dtype="u2"))
    (tmp_path / "cut.fits.gz").write_bytes((tmp_path / "cut.fits.gz").read_bytes()[:-9000])
    (tmp_path / "times").write_text("1 2\n3 4\n")
    for names, options, message in (
        (["a*.npy"], {}, r"a2.npy: has frames of the shape \(2, 5\)"),
        (["cut.fits.gz"], {"rate": "1"}, "cut.fits.gz: cannot be read"),
        (["a1.npy"], {"times": tmp_path / "times"}, "--time-column"),
        (["a1.npy"], {"part": "1"}, "only one array"),
    ):
        with pytest.raises(aosim.InputError, match=message):
            measured(tmp_path, *names, **options)


@pytest.mark.parametrize("gap", [None, 0, 150, 299])
def test_progress_ends_once_however_often_the_cube_is_read(tmp_path, monkeypatch, gap):
    monkeypatch.setattr(measuring, "_BLOCK_VALUES", 15 * 37)
    cube = CUBE.astype(float)
    seen = []
    if gap is not None:
        cube[gap] = np.nan
    np.save(tmp_path / "cube.npy", cube)
    measure_files(
        [tmp_path / "cube.npy"], Options("500"), tmp_path / "out", False, lambda *x: seen.append(x)
    )
    done, total = np.transpose(seen)
    assert (np.diff(done) > 0).all()
    assert (done[:-1] < total[:-1]).all()
    assert done[-1] == total[-1]
