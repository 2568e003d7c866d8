"""The streams, worked out from a block of frames."""

from collections.abc import Callable

from aosim.arrays import Array
from aosim.campaign.residual import Residual
from aosim.errors import InputError
from aosim.loop.stages import Block


class Signals:
    """The streams of some cases in one block. It keeps the costly products that several need."""

    def __init__(self, residual: Residual, block: Block) -> None:
        self._residual, self._block = residual, block
        self._kept: dict[tuple[str, range], Array] = {}

    def _once(self, label: str, frames: range, make: Callable[[], Array]) -> Array:
        if (label, frames) not in self._kept:
            self._kept[label, frames] = make()
        return self._kept[label, frames]

    def stream(self, name: str, frames: range) -> Array:
        """[frame, case, realization, ...]."""
        residual, block, xp = self._residual, self._block, self._residual.device.xp
        air = block.turbulence
        where = air.rows(frames), residual.cases
        command = block.command[where]
        match name:
            case "command":
                return command
            case "measurement":
                return block.measurement[where]
            case "pseudo_open_loop":
                return block.pseudo_open_loop(where)
            case "dither":
                return xp.zeros_like(command) if block.dither is None else block.dither[where]
            case "open_loop" | "residual":
                project = residual.mirror.coefficients
                modes = self._once(
                    "modes", frames, lambda: project(xp.ascontiguousarray(air.parts(frames)))
                )
                turbulence = xp.broadcast_to(modes[:, None], command.shape)
                return turbulence if name == "open_loop" else turbulence - command
            case "phase":
                parts = residual.parts(air.parts(frames), residual.drives(block, frames))
                return residual.mirror.grid.pupil.unfold(parts)
            case "strehl":
                incoming, drives = residual.incoming(block, frames), residual.drives(block, frames)
                return residual.camera.expose(residual.parts(incoming, drives)).peak
            case "sensor_image" if block.sensor_image is not None:
                return block.sensor_image[where]
            case "sensor_image":
                raise InputError("sensor_image: the ideal sensor forms none. Choose a sensor.kind.")
            case "intensity" | "counts":
                return self._once(
                    "images", frames, lambda: residual.images(block, frames).intensity
                )
            case "field":
                return residual.images(block, frames, with_field=True).field
        raise KeyError(name)


def needs_pixels(name: str, spatial_filter: bool) -> bool:
    """Whether a stream needs the turbulence as pixels, given the camera's filter."""
    is_image = name in ("intensity", "field", "counts")
    return name in ("open_loop", "residual", "phase", "strehl") or (is_image and not spatial_filter)
