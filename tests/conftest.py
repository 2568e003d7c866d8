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
