import re
import runpy
from pathlib import Path

import pytest

import aosim
from aosim.backends.cpu.device import CPU

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.filterwarnings("ignore::aosim.AosimWarning")
def test_the_fitted_predictor_beats_the_integrator(tmp_path, monkeypatch):
    monkeypatch.setattr("aosim.campaign.executors.choose_device", lambda _: CPU)  # not the emulator
    runpy.run_path(EXAMPLES / "linear_predictor.py")["main"](tmp_path)
    integrator, custom = aosim.open_result(tmp_path / "test").cases
    # Both saw the same turbulence and noise, and their medians err by under 1 %.
    assert custom.median_contrast < 0.97 * integrator.median_contrast
    assert custom.setup.controller.kind == "custom"


def test_the_environment_closes_its_loops(capsys):
    runpy.run_path(EXAMPLES / "environment.py")
    strehl, *variances = map(
        float, re.findall(r"(?:end:|variance) ([\d.]+)", capsys.readouterr().out)
    )
    assert strehl > 0.6
    assert variances[0] > variances[1] > variances[2]
