"""Builds one stage's loop: its deformable mirror (DM), wavefront sensor (WFS) and delay."""

from collections.abc import Sequence
from typing import NamedTuple

from aosim.control.design import Design
from aosim.loop.feedback import Feedback
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.sensors.real import Calibration
from aosim.scenario import derived
from aosim.scenario.schema import Setup
from aosim.system import mirrors, sensors
from aosim.system.realizations import Realization


class Calibrated(NamedTuple):
    """What is made once for an instrument: the DM with its modes, and a real WFS's calibration."""

    mirror: DeformableMirror
    sensor: Calibration | None
    #: Behind a first stage: the same of that stage, and its controller's design.
    upstream: "tuple[Calibrated, Design] | None" = None


def build_loop(
    setups: Sequence[Setup],
    realizations: Sequence[Realization],
    calibrated: Calibrated,
    keeps_images: bool,
) -> tuple[DeformableMirror, Feedback]:
    """The mirror as it truly stands, and the loop around it that a controller closes."""
    mirror = mirrors.as_placed(calibrated.mirror, realizations)
    dither = mirrors.build_dither(setups, mirror, realizations)
    sensor = sensors.build_sensor(setups, mirror, realizations, calibrated.sensor)
    loops, lags = (len(setups), len(realizations)), [derived.lag(x.setup) for x in realizations]
    return mirror, Feedback(mirror.grid.device, sensor, mirror, loops, lags, dither, keeps_images)
