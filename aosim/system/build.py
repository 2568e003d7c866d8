"""Assembles an adaptive optics system from a case's keys, in the order in which light meets it.

    star ─► turbulence ─► pupil ─► deformable ─┬─► NCPA ─► coronagraph ─► camera ─► PSF
                                   mirror (DM) │
                                       ▲       └─► wavefront sensor (WFS) ─┐
                                       └───── delay ◄─── controller ◄──────┘

The light is an optical path difference (OPD) over the pupil, in metres. Non-common-path
aberrations (NCPA) reach only the camera, which forms the point-spread function (PSF). With two
stages, the first is a whole such loop without a camera, and the second takes what it leaves for
turbulence.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from aosim.loop.feedback import Feedback
from aosim.loop.pipeline import Execution
from aosim.optics.entrance import Entrance
from aosim.scenario.schema import Setup
from aosim.system import atmosphere, cameras
from aosim.system.cascade import FirstStage
from aosim.system.loops import Calibrated, build_loop
from aosim.system.realizations import Realization
from aosim.system.science_path import SciencePath


class System(NamedTuple):
    """The stages of some cases that share their sky, in some realizations."""

    entrance: Entrance  #: the turbulence, as it enters the pupil
    feedback: Feedback  #: the DM, the WFS and the delay, which a controller closes
    science: list[SciencePath]  #: from the DM to the image, for each group of cases
    calibrated: Calibrated
    first_stages: list[FirstStage]  #: the one ahead of all these, if there is one


def build_system(
    setups: Sequence[Setup],
    realizations: Sequence[Realization],
    calibrated: Calibrated,
    execution: Execution,
    keeps_images: bool,
) -> System:
    """The system of the diagram above, but for its controller. `keeps_images` are the WFS's."""
    grid, block = calibrated.mirror.grid, execution.block_frames

    views, wavefronts = atmosphere.wavefronts(setups, with_camera=True)
    draw, ahead = functools.partial(atmosphere.build_sky, realizations, grid.pupil), []
    if calibrated.upstream is not None:
        ahead.append(FirstStage(setups[0], realizations, calibrated.upstream, draw, views, block))
    sky = ahead[0].render if ahead else draw(views)
    entrance = Entrance(sky, grid, len(realizations), block, execution.times, wavefronts)

    mirror, feedback = build_loop(setups, realizations, calibrated, keeps_images)

    science = []
    for group in cameras.imaged_together(setups, grid.device.kind):
        setup = setups[group.start]
        dimming = cameras.build_dimming(setup, grid.device, realizations)
        ncpa = cameras.build_aberrations(setup, grid.pupil, realizations)
        camera, detector = cameras.build_bands(setup, grid.pupil)
        filtered = setup.science.spatial_filter
        science.append(SciencePath(group, mirror, filtered, ncpa, dimming, camera, detector))
    return System(entrance, feedback, science, calibrated, ahead)
