"""Assembles the fast form of an adaptive optics system, in the order in which light meets it.

    star ─► turbulence ─► pupil ─► deformable ─┬─► NCPA ─► coronagraph ─► camera ─► PSF
                                   mirror (DM) │
                                       ▲       └─► wavefront sensor (WFS) ─┐
                                       └───── delay ◄─── controller ◄──────┘

The light is an optical path difference (OPD) over the pupil, in metres. Non-common-path
aberrations (NCPA) reach only the camera, which forms the point-spread function (PSF). With two
stages, the first is a whole such loop without a camera, and the second takes what it leaves for
turbulence. `loop/plain.py` is the same system, one frame at a time.
"""

import functools
from typing import NamedTuple

from aosim.loop.pipeline import Execution
from aosim.optics.entrance import Entrance
from aosim.system import atmosphere, cameras
from aosim.system.cascade import FirstStage
from aosim.system.loops import Loops
from aosim.system.science_path import SciencePath
from aosim.system.stage import Calibrated, Control, RunningStage, build_stage


class System(NamedTuple):
    """The running parts of some loops that share their sky."""

    first_stages: list[FirstStage]  #: the one ahead of all the rest, if there is one
    entrance: Entrance  #: the turbulence, as it meets the last mirror
    stage: RunningStage
    science: list[SciencePath]  #: from that mirror to the image, for each group of cases


def build_system(
    loops: Loops, calibrated: Calibrated, control: Control | None, execution: Execution
) -> System:
    """The system of the diagram above. Without `control`, the caller is its controller."""
    grid = calibrated.mirror.grid
    block_frames = execution.block_frames
    instruments = [case.instrument for case in loops.cases]
    sightlines, wavefronts = atmosphere.wavefronts(instruments, with_camera=True)
    draw_sky = functools.partial(atmosphere.build_sky, loops, grid.pupil)

    first_stages = []
    if calibrated.upstream is None:
        turbulence = draw_sky(sightlines)
    else:
        first = FirstStage(loops, calibrated.upstream, draw_sky, sightlines, block_frames)
        first_stages.append(first)
        turbulence = first.render
    entrance = Entrance(turbulence, grid, loops.runs, block_frames, execution.times, wavefronts)

    is_users = control is None or control.users_controller is not None
    keeps_images = is_users or any(case.record.sensor_image for case in loops.cases)
    stage = build_stage(loops, calibrated, control, keeps_images)

    groups = cameras.imaged_together(loops.cases, grid.device.kind)
    science = [cameras.build_science_path(loops, group, stage.mirror) for group in groups]
    return System(first_stages, entrance, stage, science)
