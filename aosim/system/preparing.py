"""What is worked out before a run: the sensor's calibration, and the controller's design.

Both see a training sky that no run does. For a second stage that is what the first one leaves of
it, so the first is prepared first.
"""

import functools
from collections.abc import Mapping, Sequence

from aosim.backends.cpu.device import CPU
from aosim.backends.device import Device
from aosim.control.design import Design
from aosim.loop.timing import StageTimes
from aosim.optics.entrance import Entrance, Render
from aosim.optics.fourier import FourierGrid
from aosim.optics.sensors.real import Calibration
from aosim.scenario import checks, derived, kinds
from aosim.scenario.schema import Setup
from aosim.support.arrays import Array
from aosim.support.seeds import Stream
from aosim.system import atmosphere, calibrating, designing, mirrors
from aosim.system.atmosphere import TrainingSky
from aosim.system.cascade import FirstStage
from aosim.system.loops import Calibrated
from aosim.system.realizations import Realization

_TRAINING_NUMBER = 2**31  # of the first stage's noise, which no realization has


def _behind(first: FirstStage, closing: int) -> Render:
    """What a first stage leaves once it has closed."""
    return lambda start, *outs: first.render(closing + start, *outs)


def training_sky(setup: Setup, threads: int) -> TrainingSky:
    """The turbulence that reaches a stage in training."""

    def entrance(grid: FourierGrid, block_frames: int, with_camera: bool = False) -> Entrance:
        views, fronts = atmosphere.wavefronts([setup], with_camera)
        draw = functools.partial(
            atmosphere.build_atmosphere, setup, grid.pupil, Stream.TRAINING, range(1)
        )
        if setup.upstream is None:
            render = draw(views)
        else:
            prepared, ratio = first_stage(CPU, setup.upstream, threads), derived.rate_ratio(setup)
            first = FirstStage(
                setup, [Realization(setup, _TRAINING_NUMBER)], prepared, draw, views, 32 * ratio
            )
            render = _behind(first, ratio * checks.closing_frames(setup.upstream))
        return Entrance(render, grid, 1, block_frames, StageTimes(), fronts, for_spectra=False)

    return entrance


def calibration_of(
    setup: Setup, factors: Mapping[str, Array] | None, threads: int
) -> Calibration | None:
    """A stage's sensor's calibration, or None for the ideal sensor."""
    if not kinds.sensor(setup).forms_image:
        return None
    return calibrating.calibrated(setup, training_sky(setup, threads), factors, threads)


def design_controllers(setups: Sequence[Setup], threads: int) -> list[Design]:
    """A design for each of some stages that share their `sensing_inputs`."""
    is_designed = any(map(derived.needs_training, setups))
    calibration = calibration_of(setups[0], None, threads) if is_designed else None
    return designing.designs_for(setups, training_sky(setups[0], threads), calibration, threads)


def first_stage(device: Device, setup: Setup, threads: int) -> tuple[Calibrated, Design]:
    """All that a first stage needs to run by itself."""
    return calibrate(device, setup, None, threads), design_controllers([setup], threads)[0]


def calibrate(
    device: Device, setup: Setup, factors: Mapping[str, Array] | None, threads: int
) -> Calibrated:
    """A case's DM and its WFS's calibration. Stored `factors` give the very modes of old work."""
    upstream = None if setup.upstream is None else first_stage(device, setup.upstream, threads)
    mirror = mirrors.build_mirror(device, setup, factors)
    return Calibrated(mirror, calibration_of(setup, factors, threads), upstream)
