"""A wavefront sensor whose optics are the user's own object."""

from typing import Any

import numpy as np

from aosim.backends.device import Device
from aosim.errors import InputError, warn
from aosim.optics.own import OwnOptics
from aosim.support.arrays import Array


class OwnSensorOptics(OwnOptics):
    """An object like `aosim.extend.SensorOptics`, which has been tried on the pupil `mask`."""

    def __init__(self, given: Any, mask: Array) -> None:
        if isinstance(given, type) or not callable(getattr(given, "images", None)):
            raise InputError(
                f"sensor: {given!r} will not do. Give an object with a method images(fields), or "
                "wrap hcipy's optics in aosim.extend.HcipySensor."
            )
        self.side = 0
        super().__init__("sensor", given.images, mask)
        self.side = self.responses.shape[1]
        self.light = float((self.mask**2).sum())
        if np.ptp(self.responses, axis=0).max() <= 1e-6 * self.responses.max():
            raise InputError(
                "sensor: its images do not change with the wavefront, so it senses nothing. Check "
                "that it uses the phase of the fields."
            )
        share = self.responses[0].sum() / self.light
        if not 0.1 < share < 1.05:
            warn(
                f"sensor: its image holds {share:.3g} times the light that enters it, and its "
                "photon noise follows from that. Check that it is in the unit of |fields|², with "
                "transforms that keep the energy and binned pixels that are sums."
            )

    def error_in(self, fields: Array, result: Array) -> str | None:
        """What is wrong with the shape or the type of a `result`, and the cure."""
        side = self.side or (result.shape[-1] if result.ndim else 0)
        if result.shape != (len(fields), side, side) or not side:
            return (
                f"returned the shape {result.shape} for fields of the shape {fields.shape}. "
                "Return [image, side, side], with the same side every time."
            )
        if result.dtype.kind == "c" or result.min() < -1e-6 * abs(result).max():
            return "returned complex or negative values. Return intensities, like abs(field) ** 2."
        return None


class CustomSensor:
    """The user's optics on a device, with each pixel as a signal. They run on the host."""

    def __init__(self, device: Device, optics: OwnSensorOptics) -> None:
        self._device = device
        self._optics = optics
        self.side = optics.side
        self.cells = np.arange(self.side**2)[:, None]
        self.weights = np.ones((1, 1))

    def plain(self, field: Array) -> Array:
        """The share of the light in each pixel [y, x], for one `field` in the pupil."""
        return self._optics(field[None])[0] / self._optics.light

    def images(self, fields: Array) -> Array:
        """The share of the light in each pixel [image, y, x]."""
        images = self._optics(self._device.fetch(fields)) / self._optics.light
        return self._device.upload(images.astype(np.float32))
