"""Results as a notebook shows them."""

import dataclasses
import pydoc

import numpy as np
import pytest
from matplotlib import pyplot

import aosim
from aosim.results.values import median_errors
from tests.support.systems import predict, simulate, tiny


@pytest.fixture(scope="module")
def result():
    return simulate(tiny({"name": "<i>", "sweep.mirror.actuators": [6, 8], "duration": 0.3}))


def test_a_case_is_found_by_its_name(result):
    assert result[result.cases[1].name] is result[1] is result["mirror.actuators = 8"]
    with pytest.raises(KeyError, match=result.cases[0].name):
        result["other"]


def test_the_data_set_and_the_table_hold_every_case(result):
    found = result.to_xarray()
    table = result.to_dataframe()
    for case in result.cases:
        own = found.sel(case=case.name)
        half = len(case.contrast) // 2
        inside = own.sel(n=slice(-half, half), m=slice(-half, half))
        for name in "contrast", "lifetime", "psd", "variance_of_mean", "strehl", "frequency":
            np.testing.assert_array_equal(inside[name], getattr(case, name))
        np.testing.assert_array_equal(own.gains.dropna("controlled_mode"), case.gains)
        assert table.median_lifetime[case.name] == case.median_lifetime
    assert found.contrast[0].isnull().sum() == 9**2 - 7**2
    assert found.lifetime.units == "s"
    assert list(found["mirror.actuators"]) == list(table["mirror.actuators"]) == [6, 8]


def test_each_shows_its_figures_and_draws_itself(result, real_figures):
    random = np.random.default_rng(1)
    estimates = [aosim.measure_lifetime(random.random((500, *x)), 1000) for x in ((3, 4), (5,), ())]
    for item in result, result[0], *estimates:
        html = item._repr_html_()
        figure = item.plot()
        assert "±" in html and "data:image/png" in html and "<i>" not in html
        assert any(axes.lines for axes in figure.axes)
        pyplot.close(figure)
    assert f"{result[0].median_contrast:.2e}" in result._repr_html_()
    np.testing.assert_array_equal(
        result[0].plot().axes[0].images[0].get_array(), result[0].contrast
    )
    pyplot.close("all")


def test_a_medians_error_is_its_scatter_about_a_long_runs_value():
    keys = {"controller.gain": 0.4, "duration": 1.1, "settle": 0.1}
    cases = simulate(tiny(keys | {"sweep.seed": list(range(20))})).cases
    long_run = simulate(tiny(keys | {"duration": 40.1, "seed": 20})).cases[0]
    medians = np.array([(x.median_contrast, x.median_lifetime) for x in cases])
    misses = medians - (long_run.median_contrast, long_run.median_lifetime)
    scatter = np.sqrt(np.mean(misses**2, axis=0))
    stated = np.mean([median_errors(x) for x in cases], axis=0)
    # A scatter of 20 values is known to 16 %, so this is three of its errors.
    assert abs(np.log(stated / scatter)).max() < 0.49
    assert median_errors(predict(tiny()).cases[0]) == (0, 0)


def test_help_describes_every_attribute():
    for kind in aosim.CaseResult, aosim.Result, aosim.LifetimeEstimate, aosim.Evaluation:
        assert [
            x.name for x in dataclasses.fields(kind) if f" {x.name}: " not in kind.__doc__
        ] == []
    text = pydoc.render_doc(aosim.Frame, renderer=pydoc.plaintext)
    assert "object at 0x" not in text and "[y, x], in m" in text


def test_a_stream_can_be_turned_off_as_the_error_says():
    keys = {"record.command": 2, "detector.exposure": 0.01, "duration": 0.25}
    with pytest.raises(aosim.InputError, match=r"'record.command': 0, 'detector.exposure': None"):
        simulate(tiny(keys))
    assert simulate(tiny(keys | {"record.command": 0, "detector.exposure": None})).cases
