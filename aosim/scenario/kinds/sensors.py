"""The kinds of wavefront sensor (WFS). A new one is a file in `optics.sensors` and a record."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from aosim.backends.device import Device
from aosim.optics.sensors import pyramid
from aosim.optics.sensors.custom import CustomSensor
from aosim.optics.sensors.head import Estimator, WavefrontSensorOptics
from aosim.optics.sensors.shack_hartmann import PointShackHartmann, ShackHartmann, gaussian_window
from aosim.optics.sensors.zernike import Zernike
from aosim.scenario import pupils
from aosim.scenario.kinds.kind import UNFILTERED, Kind
from aosim.scenario.schema import OwnSensor, Setup
from aosim.support.arrays import Array


class SensorKind(Kind):
    """The record of a WFS. Unless it says otherwise, it has real optics and a noisy detector."""

    forms_image = True
    keys: tuple[str, ...] = "read_noise", "excess_noise", "slopes", "threshold", "optical_gain"

    def defaults(self, setup: Setup) -> Mapping[str, Any]:
        """Values, by "section.key", for the keys that the user left out."""
        return {"mirror.kind": "actuators", **UNFILTERED}

    def side(self, setup: Setup) -> int:
        """Pixels across its detector."""
        raise NotImplementedError

    def estimator(self, setup: Setup) -> Estimator:
        """How its pixels become slopes."""
        return Estimator(setup.sensor.slopes == "normalised")

    def grid_doubts(self, setup: Setup) -> Iterable[str]:
        """Each warning that the pupil's grid is too coarse for it."""
        return ()

    def least_signal(self, setup: Setup) -> float:
        """The share of a tilt's signal below which a shape of the mirror is left uncontrolled."""
        return 0.3

    def signals(self, setup: Setup) -> int:
        """How many signals go into its reconstructor, at most."""
        return self.side(setup) ** 2

    def build(self, device: Device, mask: Array, setup: Setup) -> WavefrontSensorOptics:
        """Its optics, for the pupil `mask`."""
        raise NotImplementedError


class _Ideal(SensorKind):
    label, keys, forms_image = "ideal sensor", ("beta",), False

    def defaults(self, setup: Setup) -> Mapping[str, Any]:
        return {}

    def faults(self, setup: Setup) -> Iterator[str]:
        if setup.record.sensor_image:
            names = " or ".join(f'"{name}"' for name, x in SENSORS.items() if x.forms_image)
            yield f"record.sensor_image: the ideal sensor forms no image. Use the kind {names}."

    def side(self, setup: Setup) -> int:
        return 0


def _across(setup: Setup) -> int:
    assert setup.sensor.subapertures is not None
    return setup.sensor.subapertures


class _SlopeSensor(SensorKind):
    keys = *SensorKind.keys, "subapertures"

    def faults(self, setup: Setup) -> Iterator[str]:
        if setup.telescope.pixels < 2 * (count := _across(setup)):
            yield (
                f"sensor.subapertures: {count} across need telescope.pixels of at least "
                f"{2 * count}. Raise that, or use fewer."
            )

    def signals(self, setup: Setup) -> int:
        return 2 * _across(setup) ** 2


def _enough_points(modulation: float) -> int:
    return max(8, 4 * math.ceil(math.pi * modulation / 2))  # no more than λ/D apart


def _sparse_modulation(setup: Setup, widest: float, harm: str) -> Iterator[str]:
    radius, points = setup.sensor.modulation, setup.sensor.modulation_points or math.inf
    if (spacing := 2 * math.pi * radius / points) > widest:
        yield (
            f"sensor.modulation_points: {points} are {spacing:.2f} lambda/D apart, so the pyramid "
            f"{harm}. Give {_enough_points(radius)}, or leave the key out."
        )


class _Pyramid(_SlopeSensor):
    label = "pyramid sensor"
    keys = *_SlopeSensor.keys, "modulation", "modulation_points", "separation"

    def defaults(self, setup: Setup) -> Mapping[str, Any]:
        values = {**super().defaults(setup), "sensor.subapertures": setup.mirror.actuators}
        if radius := setup.sensor.modulation:
            values["sensor.modulation_points"] = _enough_points(radius)
        return values

    def faults(self, setup: Setup) -> Iterator[str]:
        yield from super().faults(setup)
        sensor = setup.sensor
        if (sensor.modulation_points or 0) % 4:
            yield "sensor.modulation_points: would not light the faces alike. Give a multiple of 4."
        yield from _sparse_modulation(setup, 3, "cannot sense the modes between them")
        if sensor.modulation > _across(setup) / 2:
            yield (
                f"sensor.modulation: {sensor.modulation:g} lambda/D is beyond what "
                f"{sensor.subapertures} subapertures sample. Keep it within half their number."
            )

    def doubts(self, setup: Setup) -> Iterator[str]:
        return _sparse_modulation(setup, 2, "senses the modes between them poorly")

    def side(self, setup: Setup) -> int:
        return pyramid.detector_side(_across(setup), setup.sensor.separation)

    def build(self, device: Device, mask: Array, setup: Setup) -> WavefrontSensorOptics:
        keys, points = setup.sensor, setup.sensor.modulation_points or 1
        return pyramid.Pyramid(
            device, mask, _across(setup), keys.separation, keys.modulation, points
        )


class _ShackHartmann(_SlopeSensor):
    label, keys = "Shack-Hartmann sensor", (*_SlopeSensor.keys, "pixels", "sampling", "weighting")

    def defaults(self, setup: Setup) -> Mapping[str, Any]:
        sensor = setup.sensor
        count = sensor.subapertures or max(2, setup.mirror.actuators - 1)
        sampling = max(sensor.pixels / 3, sensor.pixels * count / setup.telescope.pixels)
        return {
            **super().defaults(setup),
            "sensor.subapertures": count,
            "sensor.sampling": sampling,
        }

    def faults(self, setup: Setup) -> Iterator[str]:
        yield from super().faults(setup)
        across = setup.telescope.pixels / _across(setup)
        if (field := setup.sensor.pixels / (setup.sensor.sampling or math.inf)) > across * (
            1 + 1e-9
        ):
            yield (
                f"sensor.sampling: gives each lenslet a field of {field:.3g} lambda/d, and "
                f"{across:.3g} pupil pixels across it can form no more than {across:.3g}. Raise "
                f"it, or raise telescope.pixels to {math.ceil(field * _across(setup))}."
            )

    def side(self, setup: Setup) -> int:
        return _across(setup) * setup.sensor.pixels

    def estimator(self, setup: Setup) -> Estimator:
        width = setup.sensor.weighting
        window = 1.0 if width is None else gaussian_window(setup.sensor.pixels, width)
        return super().estimator(setup)._replace(by_cell=True, window=window)

    def grid_doubts(self, setup: Setup) -> Iterator[str]:
        if setup.telescope.pixels < (enough := 3 * _across(setup)):
            yield (
                "A lenslet has under 3 pixels of the pupil across it, so its aliasing and the "
                f"halo depend on the grid by up to 10 %. Raise telescope.pixels to {enough}."
            )

    def least_signal(self, setup: Setup) -> float:
        # On an annulus no shape has under 1 / √2 of a tilt's rms slope. One that gives less, as
        # waffle does, is seen only through the pupil's edge, and so as the grid draws that.
        return 0.7 if setup.revision > 1 else super().least_signal(setup)

    def build(self, device: Device, mask: Array, setup: Setup) -> WavefrontSensorOptics:
        assert setup.sensor.sampling is not None
        keys = _across(setup), setup.sensor.pixels, setup.sensor.sampling
        if setup.revision == 1:
            return PointShackHartmann(device, mask, *keys)
        # A ring of lenslets more or less changes the loop, so the grid must not choose them.
        return ShackHartmann(device, mask, *keys, pupils.lit_shares(setup, _across(setup)))


class _Zernike(SensorKind):
    label, keys = "Zernike sensor", (*SensorKind.keys, "subapertures", "dot_diameter")

    def defaults(self, setup: Setup) -> Mapping[str, Any]:
        # A pixel gives one signal where a subaperture gives two, and it averages the phase.
        count = min(3 * setup.mirror.actuators, setup.telescope.pixels)
        return {**super().defaults(setup), "sensor.subapertures": count}

    def faults(self, setup: Setup) -> Iterator[str]:
        if _across(setup) > (pixels := setup.telescope.pixels):
            yield f"sensor.subapertures: are finer than the {pixels} telescope.pixels. Use no more."
        if setup.sensor.dot_diameter >= pixels:
            yield f"sensor.dot_diameter: covers all that {pixels} telescope.pixels form. Lower it."

    def side(self, setup: Setup) -> int:
        return _across(setup)

    def build(self, device: Device, mask: Array, setup: Setup) -> WavefrontSensorOptics:
        return Zernike(device, mask, _across(setup), setup.sensor.dot_diameter)


class _Custom(SensorKind):
    label = "custom sensor"

    def side(self, setup: Setup) -> int:
        # Before the object is given, the size only serves an estimate of memory.
        sensor = setup.sensor
        return sensor.optics.side if isinstance(sensor, OwnSensor) else setup.telescope.pixels

    def build(self, device: Device, mask: Array, setup: Setup) -> WavefrontSensorOptics:
        assert isinstance(setup.sensor, OwnSensor)
        return CustomSensor(device, setup.sensor.optics)


SENSORS = {
    "ideal": _Ideal(),
    "pyramid": _Pyramid(),
    "shack-hartmann": _ShackHartmann(),
    "zernike": _Zernike(),
    "custom": _Custom(),
}
