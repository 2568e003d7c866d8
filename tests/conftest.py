import pytest
from hypothesis import settings

from tests.support import cards, emulator

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_configure():
    # Before any test is collected, because other libraries import CuPy when they find it.
    if cards.can_emulate() and not cards.has_real_gpu():
        emulator.install()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AOSIM_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def blank_figures():
    """Drawing is most of a tiny run's time. Tests that ask for `real_figures` do draw."""
    from aosim.support import figures

    draw = figures._png
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(figures, "_png", lambda figure: b"")
        yield draw


@pytest.fixture
def real_figures(blank_figures, monkeypatch):
    monkeypatch.setattr("aosim.support.figures._png", blank_figures)
