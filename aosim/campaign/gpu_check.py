"""The check of a GPU against the CPU, when a card, a driver and this version first meet."""

import logging

import numpy as np

from aosim.backends.cpu.device import CPU
from aosim.backends.device import Device
from aosim.campaign.tasks import Task, TaskRunner
from aosim.errors import UnusableCard
from aosim.scenario.cases import case_spec
from aosim.scenario.resolving import resolve
from aosim.support.arrays import Array
from aosim.support.cache import cache_folder, cached
from aosim.system.loops import Loops
from aosim.system.observers import Tally
from aosim.system.preparing import design_controllers

_TOLERANCE = 2e-3  # of an array's largest value: rounding alone stays under a tenth of this
_TINY = {
    "duration": 0.032,
    "settle": 0,
    "telescope.diameter": 0.5,
    "telescope.pixels": 16,
    "atmosphere.layers": [{"speed": 10, "direction": 30}],
    "star.magnitude": 2,
    "mirror.actuators": 4,
    "controller.gain": 0.3,
}
#: Between them, these use every kernel of ours, cuBLAS and cuFFT.
_SYSTEMS: dict[str, dict[str, object]] = {
    "the ideal loop": {},
    "the Wiener controller": {
        "controller.kind": "wiener",
        "controller.taps": 4,
        "controller.training": 0.1,
    },
    "the pyramid and the Lyot coronagraph": {
        "sensor.kind": "pyramid",
        "sensor.modulation": 1,
        "mirror.shift": [0.1, 0],
        "mirror.response_time": 1e-4,
        "science.coronagraph": "lyot",
    },
    "the Shack-Hartmann sensor": {"sensor.kind": "shack-hartmann", "exact": True},
    "the lenslets' slopes alone": {"sensor.kind": "shack-hartmann", "mirror.actuators": 6},
    "the pyramid's slopes alone": {
        "sensor.kind": "pyramid",
        "sensor.modulation": 3,
        "sensor.subapertures": 12,
        "sensor.separation": 2,
        "telescope.pixels": 24,
        "mirror.actuators": 8,
    },
}


def _figures(device: Device, task: Task) -> list[Array]:
    with device.activate():
        (tally,) = TaskRunner(device, 1).run(task, lambda resumed, done: None).tallies
    if not isinstance(tally, Tally):
        return [np.array(np.inf)] * 5
    sums = tally.intensity
    return [
        np.array(tally.strehl),
        sums.mean,
        sums.variances,
        sums.spectrum,
        tally.residual_spectrum,
    ]


def _difference(gpu: Device, keys: dict[str, object]) -> float:
    """The largest difference from the CPU in a tiny system, over the CPU's largest value."""
    case = case_spec(resolve(_TINY | keys, is_new=True), "check")
    # As an episode, the sky is drawn in the other of its two ways.
    episodes = [case.instrument] if case.instrument.is_exact else []
    task = Task(Loops([case], [0], episodes), 32, design_controllers([case.instrument], 1))
    expected = _figures(CPU, task)
    pairs = zip(_figures(gpu, task), expected, strict=True)
    return float(np.max([abs(x - y).max() / abs(y).max() for x, y in pairs]))


def require_agreement(gpu: Device, identity: object) -> None:
    """Refuse a GPU on which some tiny systems come out otherwise than on the CPU.

    The verdict is kept in the cache, for this `identity` of the card and its driver.
    """

    def measure() -> dict[str, Array]:
        log = logging.getLogger("aosim")
        log.info("Checking the GPU against the CPU, once for this card, driver and version")
        was_disabled = log.disabled
        log.disabled = True  # the tiny systems are not the user's
        try:
            return {"differences": np.array([_difference(gpu, x) for x in _SYSTEMS.values()])}
        finally:
            log.disabled = was_disabled

    differences = cached("gpu-check", identity, measure)["differences"]
    for name, difference in zip(_SYSTEMS, differences, strict=True):
        if not difference <= _TOLERANCE:
            raise UnusableCard(
                f"in a check of {name}, its results differ from the CPU's by a share of "
                f"{difference:.2g}, where rounding explains {_TOLERANCE:g}. Try another driver. To "
                f"repeat the check, remove aosim-gpu-check-* from {cache_folder()}"
            )
