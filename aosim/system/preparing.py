"""What is worked out before a run: the sensor's calibration, and the controller's design.

Both see a training sky that no run does. For a second stage that is what the first one leaves of
it, so the first is prepared first.
"""

import functools
from collections.abc import Sequence

from aosim.backends.cpu.device import CPU
from aosim.backends.device import Device
from aosim.control.design import Design
from aosim.loop.timing import StageTimes
from aosim.optics.entrance import Entrance, Render
from aosim.optics.fourier import FourierGrid
from aosim.optics.mirrors.actuators import ActuatorMirror
from aosim.optics.sensors.real import Calibration
from aosim.scenario.cases import CaseSpec
from aosim.scenario.instrument import Instrument
from aosim.support.seeds import Stream
from aosim.system import atmosphere, calibrating, designing, shortcuts
from aosim.system.atmosphere import TrainingSky
from aosim.system.cascade import FirstStage
from aosim.system.loops import Loops
from aosim.system.mirrors import Factors, build_mirror
from aosim.system.sensors import Shortcuts, real_sensor
from aosim.system.stage import Calibrated

_TRAINING_NUMBER = 2**31  # of the first stage's noise, which no realization has
_SLOW_FRAMES = 32  # in a block of the first stage


def _once_closed(first: FirstStage, closing_frames: int) -> Render:
    """What a first stage leaves, from the end of its closing on."""
    return lambda start, *outs: first.render(closing_frames + start, *outs)


def training_sky(instrument: Instrument, threads: int) -> TrainingSky:
    """The turbulence that reaches an instrument's last stage in training."""

    def entrance(grid: FourierGrid, block_frames: int, with_camera: bool = False) -> Entrance:
        sightlines, wavefronts = atmosphere.wavefronts([instrument], with_camera)
        draw_sky = functools.partial(
            atmosphere.build_atmosphere, instrument, grid.pupil, Stream.TRAINING, range(1)
        )
        upstream = instrument.upstream
        if upstream is None:
            render = draw_sky(sightlines)
        else:
            ratio = instrument.rate_ratio
            loops = Loops([CaseSpec("in training", instrument)], [_TRAINING_NUMBER])
            prepared = _first_stage(CPU, upstream, threads)
            first = FirstStage(loops, prepared, draw_sky, sightlines, _SLOW_FRAMES * ratio)
            render = _once_closed(first, ratio * upstream.closing_frames)
        return Entrance(render, grid, 1, block_frames, StageTimes(), wavefronts, for_spectra=False)

    return entrance


def calibration_of(
    instrument: Instrument, factors: Factors | None, threads: int
) -> Calibration | None:
    """The calibration of an instrument's last sensor, or None if that is the ideal one."""
    if not instrument.stage.has_real_sensor:
        return None
    shared = instrument.shared_in_a_batch().in_training()
    return calibrating.calibrated(shared, training_sky(shared, threads), factors, threads)


def _shortcuts(instrument: Instrument, factors: Factors | None, threads: int) -> Shortcuts:
    if instrument.is_exact or not instrument.stage.has_real_sensor:
        return Shortcuts()
    shared = instrument.shared_in_a_batch().in_training()
    return shortcuts.chosen(shared, training_sky(shared, threads), factors, threads)


def approximations(case: CaseSpec, has_users_controller: bool) -> tuple[str, ...]:
    """The names of the shortcuts that a case's stages take."""
    names = []
    for instrument in case.instrument.by_stage():
        if instrument.stage.has_real_sensor:
            is_last = len(instrument.stages) == len(case.instrument.stages)
            keeps_images = is_last and (has_users_controller or bool(case.record.sensor_image))
            taken = _shortcuts(instrument, None, 1)
            named = taken.with_images(keeps_images).names(real_sensor(instrument))
            names += [f"second stage: {x}" if instrument.upstream else x for x in named]
    return tuple(names)


def design_controllers(instruments: Sequence[Instrument], threads: int) -> list[Design]:
    """A design for the last stage of each of some instruments that can share a batch."""
    calibration = None
    if any(instrument.stage.controller.needs_training for instrument in instruments):
        calibration = calibration_of(instruments[0], None, threads)
    make_sky = functools.partial(training_sky, threads=threads)
    return designing.designs_for(instruments, make_sky, calibration, threads)


def _first_stage(device: Device, instrument: Instrument, threads: int) -> tuple[Calibrated, Design]:
    """All that a first stage needs to run by itself."""
    calibrated = calibrate(device, instrument, None, threads)
    return calibrated, design_controllers([instrument], threads)[0]


def calibrate(
    device: Device, instrument: Instrument, factors: Factors | None, threads: int
) -> Calibrated:
    """The last stage's mirror and calibration. Stored `factors` give the very modes of old work."""
    upstream = None
    if instrument.upstream is not None:
        upstream = _first_stage(device, instrument.upstream, threads)
    mirror = build_mirror(device, instrument.pupil, instrument.stage.mirror, factors)
    calibration = calibration_of(instrument, factors, threads)
    taken = _shortcuts(instrument, factors, threads)
    if taken.modes:
        assert isinstance(mirror, ActuatorMirror)
        mirror = mirror.with_rounded_modes()
    return Calibrated(mirror, calibration, taken, upstream)


def prepare(instruments: Sequence[Instrument], threads: int) -> list[Design]:
    """Calibrate a batch's instruments into the cache, before any worker needs that.

    It returns their designs, of which the user's own controller has none.
    """
    first = instruments[0]
    if first.upstream is not None:
        prepare([first.upstream], threads)
    calibration_of(first, None, threads)
    _shortcuts(first, None, threads)
    return [] if first.stage.controller.is_users_own else design_controllers(instruments, threads)
