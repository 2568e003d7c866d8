"""The streams, worked out from a block of frames."""

import functools

from aosim.errors import MissingStream
from aosim.loop.stages import KNOWN, Block
from aosim.support.arrays import Array
from aosim.system.science_path import SciencePath


class Streams:
    """The streams of some cases in one block. It keeps the costly products that several need.

    With `every_frame`, the turbulence is projected on the modes for the whole block at once, which
    is far cheaper for a caller that asks for each frame in turn.
    """

    def __init__(self, path: SciencePath, block: Block, every_frame: bool = False) -> None:
        self.path = path
        self.block = block
        self._every_frame = every_frame
        self._modes: dict[range, Array] = {}

    def _project(self, frames: range) -> Array:
        if frames not in self._modes:
            opd = self.path.device.xp.ascontiguousarray(self.block.turbulence.opd(frames))
            self._modes[frames] = self.path.mirror.coefficients(opd)[:, None]
        return self._modes[frames]

    @functools.cached_property
    def open_loop(self) -> Array:
        """The modes [frame, 1, realization, mode] of the whole block's turbulence, in metres."""
        return self._project(self.block.turbulence.frames)

    @functools.cached_property
    def fitting_variance(self) -> Array:
        """The variance [frame, realization], in m², of the turbulence that no mode can make."""
        turbulence = self.block.turbulence
        mirror = self.path.mirror
        rest = self.path.residual_opd(
            turbulence.opd(turbulence.frames), mirror.drive(self.open_loop)
        )
        return mirror.grid.pupil.mean_square(rest[:, 0])

    def stream(self, name: str, frames: range) -> Array:
        """The stream of that name, as [frame, case, realization, ...].

        It may be a view of the loop's own state.
        """
        path = self.path
        block = self.block
        turbulence = block.turbulence
        xp = path.device.xp
        where = turbulence.rows(frames), path.cases
        match name:
            case _ if name in KNOWN:
                return block.known(name, where)
            case "dither" if block.dither is not None:
                return block.dither[where]
            case "dither":
                return xp.zeros_like(block.command[where])
            case "open_loop" | "residual":
                modes = self.open_loop[where[0]] if self._every_frame else self._project(frames)
                command = block.command[where]
                modes = xp.broadcast_to(modes, command.shape)
                if name == "residual" and path.mirror.is_misregistered:
                    command = path.mirror.coefficients(
                        path.mirror.surface(path.drives(block, frames))
                    )
                return modes if name == "open_loop" else modes - command
            case "turbulence":
                return path.mirror.grid.pupil.unfold(turbulence.towards_target.opd(frames))[:, None]
            case "phase":
                return path.mirror.grid.pupil.unfold(path.residual(block, frames))
            case "strehl":
                incoming = path.incoming(block, frames)
                drives = path.drives(block, frames)
                return path.strehl(*incoming, drives, path.dimming(frames))
            case "sensor_image" | "slopes":
                if getattr(block, name) is None:
                    raise MissingStream(f"{name}: the ideal sensor has none. Choose a sensor.kind.")
                return getattr(block, name)[where]
            case "intensity" | "counts":
                camera = path.pixel_camera if name == "counts" else path.camera
                return path.images(block, frames, camera).intensity
            case "field":
                if path.camera.is_wide:
                    raise MissingStream(
                        "field: a band has no one field. Set science.bandwidth to 0."
                    )
                return path.images(block, frames, path.camera, with_field=True).field
        raise KeyError(name)


def needs_pixels(name: str, spatial_filter: bool) -> bool:
    """Whether a stream needs the turbulence as pixels, given the camera's filter."""
    is_image = name in ("intensity", "field", "counts")
    return name in ("open_loop", "residual", "phase", "strehl") or (is_image and not spatial_filter)
