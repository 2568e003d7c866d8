"""Assembles an adaptive optics system from a case's keys, in the order in which light meets it.

    star ─► turbulence ─► pupil ─► deformable ─┬─► NCPA ─► coronagraph ─► camera ─► PSF
                                   mirror (DM) │
                                       ▲       └─► wavefront sensor (WFS) ─┐
                                       └───── delay ◄─── controller ◄──────┘

The light is an optical path difference (OPD) over the pupil, in metres. Non-common-path
aberrations (NCPA) reach only the camera, which forms the point-spread function (PSF).
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from aosim.arrays import Array
from aosim.device import Device
from aosim.loop.feedback import Feedback
from aosim.loop.pipeline import Execution
from aosim.optics.entrance import Entrance
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.sensors.real import Calibration
from aosim.scenario.schema import Setup
from aosim.system import atmosphere, cameras, mirrors, sensors
from aosim.system.realizations import Realization
from aosim.system.science_path import SciencePath


class Calibrated(NamedTuple):
    """What is made once for an instrument: the DM with its modes, and a real WFS's calibration."""

    mirror: DeformableMirror
    sensor: Calibration | None


class System(NamedTuple):
    """The stages of some cases that share their sky, in some realizations."""

    entrance: Entrance  #: the turbulence, as it enters the pupil
    feedback: Feedback  #: the DM, the WFS and the delay, which a controller closes
    science: list[SciencePath]  #: from the DM to the image, for each group of cases
    calibrated: Calibrated


def calibrate(
    device: Device, setup: Setup, factors: Mapping[str, Array] | None, threads: int
) -> Calibrated:
    """A case's DM and its WFS's calibration. Stored `factors` give the very modes of old work."""
    mirror = mirrors.build_mirror(device, setup, factors)
    return Calibrated(mirror, sensors.calibration_of(setup, factors, threads))


def build_system(
    setups: Sequence[Setup],
    realizations: Sequence[Realization],
    calibrated: Calibrated,
    execution: Execution,
    keeps_images: bool,
) -> System:
    """The system of the diagram above, but for its controller. `keeps_images` are the WFS's."""
    mirror, grid, runs = calibrated.mirror, calibrated.mirror.grid, len(realizations)

    views, wavefronts = atmosphere.wavefronts(setups, with_camera=True)
    sky = atmosphere.build_sky(realizations, grid.pupil, views)
    entrance = Entrance(sky, grid, runs, execution.block_frames, execution.times, wavefronts)

    dither = mirrors.build_dither(setups, mirror, realizations)
    sensor = sensors.build_sensor(
        setups, mirror, realizations, calibrated.sensor, execution.threads
    )
    loops, delay = (len(setups), runs), setups[0].loop.delay
    feedback = Feedback(grid.device, sensor, mirror, loops, delay, dither, keeps_images)

    science = []
    for group in cameras.imaged_together(setups, grid.device.kind):
        setup = setups[group.start]
        dimming = cameras.build_dimming(setup, grid.device, realizations)
        ncpa = cameras.build_aberrations(setup, grid.pupil, realizations)
        camera, detector = cameras.build_bands(setup, grid.pupil)
        filtered = setup.science.spatial_filter
        science.append(SciencePath(group, mirror, filtered, ncpa, dimming, camera, detector))
    return System(entrance, feedback, science, calibrated)
