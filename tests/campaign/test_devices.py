import importlib.machinery
import importlib.util
import sys

import pytest

import aosim
from aosim.campaign.devices import choose_device


@pytest.mark.filterwarnings("error")
def test_without_cupy_auto_is_quiet_and_gpu_gives_the_install_line(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert choose_device("auto").kind == "cpu"
    with pytest.raises(aosim.InputError, match=r'not installed.*pip install "\.\[cuda13\]"'):
        choose_device("gpu")


def test_an_unusable_cupy_is_explained(monkeypatch):
    found = importlib.machinery.ModuleSpec("cupy", None)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: found)
    monkeypatch.setitem(sys.modules, "aosim.backends.gpu.device", None)  # importing it now fails
    with pytest.warns(aosim.AosimWarning, match=r"CuPy is installed, but .*ModuleNotFoundError"):
        assert choose_device("auto").kind == "cpu"
    with pytest.raises(aosim.InputError, match=r"ModuleNotFoundError.*pip install"):
        choose_device("gpu:1")


@pytest.mark.parametrize("request_", ["cuda", "gpu:", "gpu:-1", ""])
def test_unknown_devices_are_refused(request_):
    with pytest.raises(aosim.InputError, match="Give auto, cpu, gpu or gpu:N"):
        choose_device(request_)
