"""Assembles one stage's loop: its mirror, its sensor, its delay and its controller."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from aosim.control.design import Design
from aosim.loop.feedback import Feedback
from aosim.loop.stages import Controller
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.sensors.real import Calibration
from aosim.scenario.kinds.controllers import Wiring
from aosim.system import mirrors, sensors
from aosim.system.loops import Loops


class Calibrated(NamedTuple):
    """What is made once for a stage: its mirror with the modes, and a real sensor's calibration."""

    mirror: DeformableMirror
    sensor: Calibration | None
    shortcuts: sensors.Shortcuts
    #: Behind a first stage: the same of that stage, and its controller's design.
    upstream: "tuple[Calibrated, Design] | None" = None


class Control(NamedTuple):
    """What closes a batch's loops: a design for each case, or else the user's own controller."""

    designs: Sequence[Design] = ()
    users_controller: Any = None


class RunningStage(NamedTuple):
    """One stage of a batch, as it runs."""

    mirror: DeformableMirror  #: as it truly stands
    feedback: Feedback  #: the mirror, the sensor and the delay
    controller: Controller | None  #: None where the caller steps the loop


def build_stage(
    loops: Loops, calibrated: Calibrated, control: Control | None, keeps_images: bool
) -> RunningStage:
    """The last stage of some loops. With `keeps_images`, its blocks hold the sensor's."""
    mirror = mirrors.as_placed(calibrated.mirror, loops)
    shortcuts = calibrated.shortcuts.with_images(keeps_images)
    sensor = sensors.build_sensor(loops, mirror, calibrated.sensor, shortcuts)
    lags = [instrument.stage.lag for instrument in loops.realizations()]
    dither = mirrors.build_dither(loops, mirror)
    feedback = Feedback(mirror.grid.device, sensor, mirror, loops.shape, lags, dither, keeps_images)
    if control is None:
        return RunningStage(mirror, feedback, None)

    cases = map(loops.realizations, range(len(loops.cases)))
    wiring = Wiring(
        mirror=calibrated.mirror,
        calibration=calibrated.sensor,
        nominal=loops.nominal.plant(),
        loops=[[(x.stage.controller, x.plant()) for x in case] for case in cases],
        designs=control.designs,
        users_controller=control.users_controller,
    )
    return RunningStage(mirror, feedback, loops.nominal.stage.controller.build(wiring))
