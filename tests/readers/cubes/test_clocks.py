"""A cube's rate, from headers and from logs."""

import gzip
import json
from datetime import datetime, timedelta
from decimal import Decimal

import numpy as np
import pytest
from astropy import table, time, units
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import aosim
from aosim.campaign.measuring import Options, measure_files
from aosim.readers.cubes.logs import read_times
from tests.support.series import autoregressive
from tests.support.systems import command

CUBE = autoregressive(np.random.default_rng(1), 3, 400, 4).reshape(-1, 2, 2)
START = datetime(2026, 1, 5, 23, 59, 59, 900_000)
UNIX = Decimal(1_762_424_400)
MJD = Decimal("60985.43")

pytestmark = pytest.mark.filterwarnings("ignore::aosim.AosimWarning")


def measured(folder, *names, **options):
    paths = [folder / x for x in names] or [folder]
    estimate = measure_files(paths, Options(**options), folder / "out", True, lambda *_: None)
    return json.loads((folder / "out" / "summary.json").read_text()) | {"estimate": estimate}


def write(path, cards, cube=CUBE):
    unit = fits.PrimaryHDU(cube)
    unit.header.update(cards)
    unit.writeto(path)


def after(seconds):
    return START + timedelta(seconds=float(seconds))


@pytest.mark.parametrize(
    "cards",
    [
        {"TIMEDEL": 1.0, "TIMEUNIT": "ms"},
        {"XPOSURE": 1000, "TIMEUNIT": "us"},
        {"CTYPE3": "TIME", "CUNIT3": "d", "CDELT3": 1e-3 / 86400},
        {"CTYPE3": "UTC", "CUNIT3": "min", "CD3_3": 1e-3 / 60, "CDELT3": 1},
        {"CTYPE3": "TIME", "TIMEUNIT": "ms", "CDELT3": 4, "PC3_3": 0.25},
        {"FRAMTIME": "1 ms"},
        {"FPS": (1, "[kHz]"), "TSTART": 7.0, "TSTOP": 7.4001},
        {"DATE-OBS": "2026-01-05T23:59:59.900", "DATE-END": "2026-01-06T00:00:00.300"},
    ],
    ids=str,
)
def test_headers_give_the_rate_in_their_own_units(tmp_path, cards):
    write(tmp_path / "a.fits", cards)
    assert measured(tmp_path)["rate_hz"] == pytest.approx(1000)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"FPS": 100, "TIMEDEL": 0.001}, "FPS gives 100 Hz, and its TIMEDEL gives 1000"),
        ({"TIMEDEL": 1, "TIMEUNIT": "fortnight"}, "TIMEUNIT = 'fortnight'"),
        ({"FRAMTIME": (1, "[0.1 ms]")}, "not understood"),
    ],
)
def test_headers_that_disagree_or_are_not_understood_get_a_question(tmp_path, cards, message):
    write(tmp_path / "a.fits", cards)
    with pytest.raises(aosim.InputError, match=f"{message}.*--rate"):
        measured(tmp_path)
    assert measured(tmp_path, rate="50")["rate_hz"] == 50


@pytest.mark.parametrize("source", ["logs", "given logs", "ends", "starts"])
def test_times_win_over_a_wrong_rate_in_the_milk_loggers_headers(tmp_path, source):
    taken = 1.76e9 + np.arange(1200) / 2000
    taken[701] = taken[700]
    names = "frame index", "Time since cube origin (logging)", "Absolute time (acquisition)"
    for index, own in enumerate(taken.reshape(3, -1)):
        first, last = own[[0, -1]] / 86400 + 40587
        cards = {"FRATE": 100, "MJD-STR": first} | ({} if source == "starts" else {"MJD-END": last})
        write(tmp_path / f"c{index}.fits", cards)
        if "logs" in source:
            legend = "\n".join(f"col{i} : {name}" for i, name in enumerate(names, 1))
            path = tmp_path / f"c{index}.{'txt' if source == 'logs' else 'log'}"
            np.savetxt(path, np.transpose([range(400), own - own[0], own]), "%.6f", header=legend)
    summary = measured(tmp_path, times=sorted(tmp_path.glob("*.log")))
    assert (summary["rate_hz"], summary["dropped_frames"]) == (pytest.approx(2000, 1e-4), 0)
    assert "FRATE gives 100 Hz" in summary["warnings"][0]


@pytest.mark.parametrize("period", [101, 200, 5000])
def test_gaps_of_any_length_between_cubes_count(tmp_path, period):
    series = autoregressive(np.random.default_rng(2), 50, 100 * period, 64).reshape(
        100, period, 8, 8
    )
    for index, cube in enumerate(series):
        cards = {
            "FPS": 1000,
            "DATE-OBS": after(index * period / 1000).isoformat("T", "microseconds"),
        }
        write(tmp_path / f"c{99 - index}.fits", cards, cube[:100])
    summary = measured(tmp_path)
    assert summary["dropped_frames"] == 99 * (period - 100)
    estimate = summary["estimate"]
    error = np.sqrt((estimate.error**2).sum()) / 64
    assert estimate.lifetime.mean() == pytest.approx(0.05, abs=3 * error + 0.03 * 0.05)


LOGS = {
    "BJD_TDB": lambda t: f"{MJD + Decimal('2400000.5') + t / 86400:.14f}",
    "mjd": lambda t: f"{MJD + t / 86400:.14f}",
    "": lambda t: f"{MJD + t / 86400:.14f}",
    "timestamp": lambda t: f"{(UNIX + t) * 1000:.3f}",
    "time": lambda t: f"{(UNIX + t) * 10**9:.0f}",
    "n,unix": lambda t: f"7,{(UNIX + t) * 10**6:.0f}",
    "file;filter;captureTimeUs": lambda t: f"a.fits;H;{t * 10**6:.1f}",
    "name\tELAPSEDMS": lambda t: f"x\t{t * 1000:.3f}",
    "t [min]": lambda t: f"{t / 60:.12f}",
    "file,utc": lambda t: f"f0.fits,{after(t).isoformat('T', 'microseconds')}",
    "date,time,n": lambda t: f"{after(t):%Y-%m-%d,%H:%M:%S.%f},1",
    "date time": lambda t: f"{after(t):%Y/%m/%d %H:%M:%S.%f}",
    "clock": lambda t: f"{after(t):%H:%M:%S,%f}",
}


@pytest.mark.parametrize("heading", LOGS)
@given(st.integers(100, 90_000), st.sampled_from(["utf-8", "utf-16"]))
def test_a_log_in_any_form_reads_back(tmp_path_factory, heading, microseconds, encoding):
    times = [Decimal(microseconds * i) / 10**6 for i in range(6)]
    path = tmp_path_factory.getbasetemp() / "log.txt"
    path.write_text("\r\n".join([heading, *map(LOGS[heading], times)]), encoding=encoding)
    np.testing.assert_allclose(
        read_times([path], None, None, None)[0], np.array(times, float), 0, 1e-8
    )


@given(
    st.sampled_from(list(LOGS)),
    st.lists(
        st.tuples(
            st.integers(0, 90), st.text("0189:-.,eTZ+ \n\t;(#", max_size=4) | st.text(max_size=3)
        ),
        min_size=10,
        max_size=10,
    ),
)
def test_a_damaged_log_is_read_or_refused(tmp_path_factory, heading, changes):
    text = "\n".join([heading, *(LOGS[heading](Decimal(i) / 500) for i in range(5))])
    path = tmp_path_factory.getbasetemp() / "log.txt"
    for place, piece in changes:
        path.write_text(text[:place] + piece + text[place + 1 :], encoding="utf-8")
        try:
            assert np.isfinite(read_times([path], None, None, None)[0]).all()
        except aosim.InputError as error:
            assert "cannot be read" not in str(error)  # which is how another exception would show


def test_a_unit_in_doubt_gets_a_question_and_an_answer(tmp_path):
    np.savez(tmp_path / "a.npz", video=CUBE, t=2 * np.arange(400))
    options = ["lifetime", "a.npz", "--times", "a.npz"]
    asked = command(*options, cwd=tmp_path)
    assert (asked.returncode, "--time-unit" in asked.stderr) == (2, True)
    assert "Rate: 500 Hz" in command(*options, "--time-unit=ms", cwd=tmp_path).stderr
    (tmp_path / "log").write_text(
        "time (s)\n" + "\n".join(str(UNIX * 1000 + 2 * i) for i in range(400))
    )
    with pytest.raises(aosim.InputError, match=r"look like units of 0\.001 s"):
        measured(tmp_path, "a.npz", times=tmp_path / "log")


def test_times_in_arrays_tables_and_python(tmp_path):
    steps = 2 * np.arange(400)
    expected = aosim.measure_lifetime(CUBE, 500).lifetime
    np.savez_compressed(tmp_path / "a.npz", np.asfortranarray(CUBE))
    dates = np.datetime64("2026-01-05") + steps.astype("m8[ms]")
    np.save(tmp_path / "t.npy", dates)
    for name in "t.fits", "t.ecsv":
        table.QTable({"frame": steps, "time": steps * units.ms}).write(tmp_path / name)
    for name in "t.npy", "t.fits", "t.ecsv":
        found = measured(tmp_path, "a.npz", times=tmp_path / name)["estimate"]
        np.testing.assert_allclose(found.lifetime, expected, 1e-6)
    for times in steps * units.ms, dates, time.Time(dates), dates.tolist(), dates - dates[0]:
        np.testing.assert_allclose(
            aosim.measure_lifetime(CUBE, times=times).lifetime, expected, 1e-6
        )
    with pytest.raises(aosim.InputError, match="times: has the unit 'm'"):
        aosim.measure_lifetime(CUBE, times=steps * units.m)


def test_a_small_file_that_declares_a_huge_cube_is_refused(tmp_path):
    cards = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 3, "NAXIS1": 4, "NAXIS2": 4, "NAXIS3": 10**12}
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(fits.Header(cards).tostring().encode()))
    with pytest.raises(aosim.InputError, match="cannot be read"):
        measured(tmp_path, rate="1")
