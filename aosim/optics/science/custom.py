"""A coronagraph that is the user's own object."""

import logging
from typing import Any

import numpy as np

from aosim.backends.device import Device
from aosim.errors import InputError
from aosim.optics.own import OwnOptics
from aosim.optics.propagation import fourier_matrix, pupil_coordinates
from aosim.support.arrays import Array

_PLANETS_AT_ONCE = 16


class OwnCoronagraphOptics(OwnOptics):
    """An object like `aosim.extend.Coronagraph`, which has been tried on the pupil `mask`."""

    def __init__(self, given: Any, mask: Array) -> None:
        is_hcipys = any(kind.__module__.startswith("hcipy.") for kind in type(given).__mro__)
        if isinstance(given, type) or is_hcipys or not callable(given):
            raise InputError(
                f"coronagraph: {given!r} will not do. Give a function of the fields, or wrap "
                "hcipy's optics in aosim.extend.HcipyCoronagraph."
            )
        super().__init__("coronagraph", given, mask)
        mixture = np.array([0.5, 1j, -0.7])
        scale = np.linalg.norm(self.mask)
        mixed = self(np.tensordot(mixture, self.probes, 1)[None])[0]
        if np.linalg.norm(mixed - np.tensordot(mixture, self.responses, 1)) > 1e-4 * scale:
            raise InputError(
                "coronagraph: is not linear in each field by itself. Return the complex field "
                "behind the stop, and keep the images along the first axis apart."
            )
        self.is_dark_on_axis = abs(self.responses.sum(axis=(1, 2))).max() < 1e-6 * self.mask.sum()
        self._throughputs: dict[bytes, Array] = {}

    def error_in(self, fields: Array, result: Array) -> str | None:
        """What is wrong with the shape or the type of a `result`, and the cure."""
        if result.shape == fields.shape:
            return None
        return (
            f"returned the shape {result.shape} for fields of the shape {fields.shape}. Return "
            "the fields behind the stop, on the same grid."
        )

    def throughput(self, axis: Array) -> Array:
        """The share [n, m] of its peak that a planet keeps, from one planet for each pixel."""
        key = axis.tobytes()
        if key not in self._throughputs:
            logging.getLogger("aosim").info("Measuring the coronagraph's throughput")
            waves = fourier_matrix(axis, pupil_coordinates(len(self.mask)))
            peaks = []
            rows, columns = np.indices((len(axis), len(axis))).reshape(2, -1)
            for start in range(0, len(rows), _PLANETS_AT_ONCE):
                some = slice(start, start + _PLANETS_AT_ONCE)
                back = waves[rows[some], :, None] * waves[columns[some], None]
                peaks.append((self(self.mask * back.conj()) * back).sum(axis=(1, 2)))
            shares = abs(np.concatenate(peaks) / self.mask.sum()) ** 2
            self._throughputs[key] = shares.reshape(len(axis), -1)
        return self._throughputs[key].copy()


class CustomCoronagraph:
    """The user's coronagraph on a device. It runs on the host.

    A reopened result no longer has the `optics`, so their throughput is then unknown.
    """

    def __init__(self, device: Device, optics: OwnCoronagraphOptics | None) -> None:
        self._device = device
        self._optics = optics
        self.is_dark_on_axis = optics is not None and bool(optics.is_dark_on_axis)

    def plain(self, field: Array) -> Array:
        """The field [y, x] behind the stop for one `field` in the pupil."""
        return self(field[None])[0]

    def __call__(self, field: Array) -> Array:
        """The fields [image, y, x] behind the stop."""
        assert self._optics is not None
        area = self._optics.mask.sum()  # a camera's fields add up to 1, and the user's do not
        behind = self._optics(self._device.fetch(field) * area) / area
        return self._device.upload(behind.astype(np.complex64))

    def throughput(self, axis: Array) -> Array:
        """The share [n, m] of its peak that a planet at `axis` [λ/D] keeps."""
        if self._optics is None:
            return np.full((len(axis), len(axis)), np.nan)
        return self._optics.throughput(axis)
