"""Numbers and tables: all of one is understood, or it is refused."""

import gzip

import pytest
from astropy import table, units
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import aosim
from aosim.readers.profile_files import read_profile
from aosim.readers.quantities import Count, Quantity

RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
POWERS = st.sampled_from(
    [
        *("{m}e{p}", "{m}E{p}", "{m}x10^{p}", "{m} × 10{raised}", "{m}*10**{p}", "{m}·10^({p})"),
        *(r"{m}\times10^{{{p}}}", "{m} X 10^{p}"),
    ]
)
PIECES = st.lists(st.sampled_from([*'0123456789.,e-+x^*/ m%#\n\t;:"', "10", "inf", "km"])).map(
    "".join
)

pytestmark = pytest.mark.filterwarnings("ignore::aosim.AosimWarning")


def written(form, mantissa, power):
    return form.format(m=f"{mantissa / 100:g}", p=power, raised=str(power).translate(RAISED))


def profile(folder, text):
    (folder / "site.csv").write_text(text, encoding="utf-8")
    return read_profile(str(folder / "site.csv"))


@given(POWERS, st.integers(100, 999), st.integers(-20, 20), st.sampled_from([" km", "km"]))
def test_a_quantity_in_any_form_reads_back(form, mantissa, power, unit):
    value = Quantity("m", 0, 1e99, "1")(written(form, mantissa, power) + unit)
    assert value == pytest.approx(10.0 * mantissa * 10.0**power, 1e-12)


@given(st.lists(PIECES | st.text(), min_size=10, max_size=10))
def test_any_other_text_is_read_or_refused(texts):
    for text in texts:
        for key in "telescope.diameter", "telescope.pixels":
            try:
                assert aosim.load("small", {key: text}).telescope.diameter > 0
            except aosim.InputError as error:
                assert str(error).startswith("small: ")


@pytest.mark.parametrize(
    "text", ["0.6+0.2", "2 3", "2*3", "2 10 m", "1/0", "3 m 2", "2 m/2", 10**400]
)
def test_no_part_of_a_number_is_dropped_or_multiplied_in(text):
    for unit in "", "m":
        with pytest.raises(ValueError, match="Write it like"):
            Quantity(unit, 0, 100, "1")(text)


def test_values_as_people_say_them():
    said = {"loop": {"delay": "2 frames", "rate": "1000 fps"}, "science.radius": "3 λ/D"}
    said |= {"sensor.modulation": "2 lambda/D", "telescope.pixels": "50 px", "settle": "1/2 s"}
    scenario = aosim.load("small", said)
    assert (scenario.loop.delay, scenario.loop.rate, scenario.science.radius) == (2, 1000, 3)
    assert (scenario.sensor.modulation, scenario.telescope.pixels, scenario.settle) == (2, 50, 0.5)
    with pytest.raises(aosim.InputError, match="converts to frames"):
        aosim.load("small", {"loop.delay": "2 ms"})
    with pytest.raises(ValueError, match="whole number"):
        Count(1, 9, "pixels")("2 frames")


@given(POWERS, st.sampled_from(",;\t "), st.integers(100, 999), st.integers(100, 999))
def test_a_tables_strengths_in_any_form_read_back(tmp_path_factory, form, separator, low, high):
    rows = [
        "h J v dir".split(),
        ["0", written(form, low, -13), "8", "60"],
        ["900", written(form, high, -14), "9", "0"],
    ]
    found = profile(tmp_path_factory.getbasetemp(), "\n".join(map(separator.join, rows)))
    total = (low + high / 10) * 1e-15
    assert found.r0 == pytest.approx((0.423 * (6.283185307 / 500e-9) ** 2 * total) ** -0.6)
    assert found.layers[0][0] == pytest.approx(low * 1e-15 / total)


@given(
    st.lists(st.tuples(st.integers(0, 60), PIECES | st.text(max_size=5)), min_size=10, max_size=10)
)
def test_a_damaged_table_is_read_or_refused(tmp_path_factory, changes):
    text = "h (km),Cn2 dh,v (m/s),dir\n0,3e-13,8,60\n10,9e-14,25,100\n"
    for place, piece in changes:
        try:
            found = profile(
                tmp_path_factory.getbasetemp(), text[:place] + piece + text[place + 2 :]
            )
            assert sum(layer[0] for layer in found.layers) == pytest.approx(1)
        except aosim.InputError as error:
            assert "site.csv" in str(error)


@pytest.mark.parametrize(
    "heading",
    ["J [E-13 m1/3]", "Cn2 dh (×10⁻¹³ m^(1/3))", "Cn2dh*1e13", "Cn2 dh / 10^{-13}", "J (10-13)"],
)
def test_a_headings_factor(tmp_path, heading):
    found = profile(tmp_path, f"h (10^3 m),{heading},speed (cm/s),dir\n0,6,800,60\n10,2,2500,100")
    assert found.r0 == pytest.approx(0.0919, abs=1e-4)
    assert found.layers[1] == (0.25, 1e4, 25, 100)


def test_ecsv_keeps_its_units(tmp_path):
    columns = {"height": [0, 10] * units.km, "speed": [36, 72] * units.km / units.h}
    columns |= {"cn2": [6, 2] * units.Unit("1e-13 m(1/3)"), "direction": [0, 1] * units.rad}
    table.QTable(columns).write(tmp_path / "site.ecsv")
    found = read_profile(str(tmp_path / "site.ecsv"))
    assert found.layers[1] == pytest.approx((0.25, 1e4, 20, 57.29578))
    assert found.r0 == pytest.approx(0.0919, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("h (m),Cn2,v\n0,2e-14,5\n10,1e-14,5\n20,5e-15,5", "could be either"),
        ("h,Cn2 dh (m^1/3),v\n0,6,5\n900,2,5", "no site has in that unit"),
        ("h,J (x 250),v\n0,6,5\n900,2,5", "not understood"),
        ("h,weight,v\n0,3kg,5\n900,2kg,5", "cells end in"),
        ("h,weight,speed_furlongs\n0,3,5", "not one of a speed"),
        ("h,weight,v,direction from (deg)\n0,3,5,9", "another convention"),
    ],
)
def test_what_is_not_understood_is_refused(tmp_path, text, message):
    with pytest.raises(aosim.InputError, match=message):
        profile(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 9999 + "]" * 9999, "nested more than"),
        ("a = " + "[" * 99 + "]" * 99, "nested more than"),
        ("a" + ".a" * 99_999 + " = 1", "nested more than"),
        ("duration = " + "9" * 400, "too large"),
        ("seed = " + "9" * 9999, "thousands of digits"),
        ("#" * (1 << 24) + "\nseed = 2", "over the limit"),
    ],
    ids=range(6),
)
def test_a_scenario_beyond_the_limits_is_refused(tmp_path, text, message):
    (tmp_path / "odd.toml").write_text(text)
    with pytest.raises(aosim.InputError, match=message):
        aosim.load(tmp_path / "odd.toml")


def test_a_small_file_that_declares_a_huge_image_is_refused(tmp_path):
    cards = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": 10**6, "NAXIS2": 10**6}
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(fits.Header(cards).tostring().encode()))
    for key in "telescope.pupil", "controller.file":
        with pytest.raises(aosim.InputError, match="cannot be read"):
            aosim.load("small", {key: tmp_path / "a.fits.gz"})
