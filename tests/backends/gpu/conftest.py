import pytest

from aosim.campaign.devices import choose_device
from tests.support import cards


@pytest.fixture(scope="session")
def gpu():
    if not cards.has_real_gpu():
        cards.require_emulator()
    return choose_device("gpu")
