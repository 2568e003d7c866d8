"""SPECULA's .yml files."""

import math
import re
from typing import Any

from aosim.errors import InputError
from aosim.importing.source import Conversion, Source

# SPECULA's A0 star, after Léna (1996): 1e-10 W/m²/µm in the band nearest to each wavelength [nm].
_BANDS = 360, 440, 550, 589, 700, 900, 1250, 1650, 2200, 3400, 5000
_BRIGHTNESS = dict(zip(_BANDS, (435, 720, 392, 392, 176, 83, 34, 7, 3.9, 0.81, 0.22), strict=True))
_PLANCK_TIMES_LIGHT = 1.98645e-25  # J m
_WIRING = "class|inputs.*|outputs|.*_ref"


class _Objects(Source):
    """Each section is an object with a class."""

    def __init__(self, sections: dict[str, dict[str, Any]]) -> None:
        super().__init__(sections)
        self._names = list(sections)
        for name, values in sections.items():
            for key in values:
                if re.fullmatch(_WIRING, key.lower()):
                    self.texts(name, key)

    def of_class(self, *classes: str, is_needed: bool = False) -> str:
        """The first object of any of them, or an empty name."""
        wanted = [x.lower() for x in classes]
        name = next((x for x in self._names if self.text(x, "class").lower() in wanted), "")
        if is_needed and not name:
            raise InputError(f"has no object of the class {classes[0]}. Give a whole simulation.")
        return name

    def constants(self, name: str, input_name: str) -> list[float]:
        """Of the generator that feeds an input."""
        generator = self.text(name, f"inputs.{input_name}").partition(".")[0]
        return self.numbers(generator or input_name, "constant", True)

    def is_on(self, name: str, key: str) -> bool:
        return self.text(name, key).lower() in ("true", "yes", "on", "1")


def parse(text: str) -> _Objects:
    """The objects of a SPECULA file."""
    import yaml

    lines = text.expandtabs(2).split("\n")
    first = next((i for i, x in enumerate(lines) if re.fullmatch(r"\w+:\s*(#.*)?", x)), 0)
    # Lists are left as text, in which a decimal comma can still be told from a separator.
    body = re.sub(
        r"(?m)^([^#\n]*:\s+)(\[[-+\d\s.,;eE]*\])",
        r'\1"\2"',
        "\n" * first + "\n".join(lines[first:]),
    )
    try:
        document = yaml.load(body, yaml.BaseLoader)  # which makes only text, lists and mappings
    except yaml.YAMLError as error:
        raise InputError(f"is not valid YAML: {' '.join(str(error).split())}. Mend it.") from None
    sections: dict[str, dict[str, Any]] = {}
    for name, values in document.items() if isinstance(document, dict) else ():
        sections[name] = {}
        for key, value in values.items() if isinstance(values, dict) else ():
            inner = value if isinstance(value, dict) else {"": value}
            sections[name] |= {f"{key}.{x}".rstrip("."): item for x, item in inner.items()}
    return _Objects(sections)


def _atmosphere(source: _Objects, out: Conversion, main: str) -> None:
    air = source.of_class("AtmoEvolution", "AtmoInfiniteEvolution", is_needed=True)
    out.keys |= {
        "atmosphere.seeing": f"{source.constants(air, 'seeing')[0]:g} arcsec",
        "atmosphere.outer_scale": f"{source.number(air, 'L0'):g} m",
        "atmosphere.zenith_angle": f"{source.number(main, 'zenithAngleInDeg', 0):g} deg",
    }
    out.set_layers(
        weight=source.numbers(air, "Cn2", True),
        speed=source.constants(air, "wind_speed"),
        direction=[(180 - angle) % 360 for angle in source.constants(air, "wind_direction")],
        height=source.numbers(air, "heights", True),
    )
    out.notes.append("Wind directions are 180 degrees less SPECULA's, whose 0 blows towards -x.")


def _star(source: _Objects, out: Conversion) -> None:
    star, detector = source.of_class("Source", is_needed=True), source.of_class("CCD")
    if not source.is_on(detector, "photon_noise"):
        out.keys["star.magnitude"] = "-inf"
        return
    nanometres = source.number(star, "wavelengthInNm")
    power = 1e-10 * _BRIGHTNESS[min(_BRIGHTNESS, key=lambda x: abs(x - nanometres))]
    power *= 1e-3 * source.number(detector, "bandw") * source.number(detector, "quantum_eff", 1)
    out.keys |= {
        "star.magnitude": source.number(star, "magnitude", 0),
        "star.zero_point": float(f"{power * 1e-9 * nanometres / _PLANCK_TIMES_LIGHT:.4g}"),
    }
    out.notes.append("The zero point holds the detector's bandwidth and quantum efficiency.")
    if source.is_on(detector, "readout_noise"):
        out.keys["sensor.read_noise"] = source.number(detector, "readout_level", 0)


def _sensor(source: _Objects, out: Conversion, diameter: float) -> float:
    """It returns the pupil pixels that a subaperture needs."""
    pyramid = source.of_class("ModulatedPyramid")
    name = pyramid or source.of_class("SH")
    if not name:
        out.notes.append("There is no pyramid or Shack-Hartmann, so the sensor is the ideal one.")
        return 0
    nanometres = source.number(name, "wavelengthInNm")
    count = round(source.number(name, "pup_diam" if pyramid else "subap_on_diameter"))
    out.keys |= {
        "sensor.kind": "pyramid" if pyramid else "shack-hartmann",
        "sensor.wavelength": f"{nanometres:g} nm",
        "sensor.subapertures": count,
    }
    if not pyramid:
        pixels = round(source.number(name, "subap_npx"))
        arcsec = source.number(name, "sensor_pxscale")
        return out.set_lenslets(diameter, 1e-9 * nanometres, pixels, arcsec)
    out.keys["sensor.modulation"] = source.number(name, "mod_amp", 3)
    out.keys["sensor.separation"] = round(source.number(name, "pup_dist", 1.2 * count) / count, 4)
    return 2


def _control(source: _Objects, out: Conversion) -> None:
    mirror, control = source.of_class("DM"), source.of_class("Integrator", "IirFilter")
    modes = round(source.number(mirror, "nmodes", 0))
    actuators = max(out.keys.get("sensor.subapertures", 0) + 1, math.ceil(1.2 * modes**0.5) + 1, 4)
    out.keys |= {"mirror.kind": "actuators", "mirror.actuators": actuators}
    if modes:
        out.keys["mirror.modes"] = modes
    out.notes.append(f"The modes are the Karhunen-Loeve modes of {actuators} actuators across.")
    out.keys["controller.kind"] = "integrator"
    try:
        gains = set(source.numbers(control, "int_gain"))
    except InputError:  # the name of a calibration file
        gains = set()
    if len(gains) == 1:
        out.keys["controller.gain"] = gains.pop()
    else:
        source.leave(control, "int_gain")
        out.notes.append("The gain is not one number for all modes, so each mode's is optimised.")
    if control:
        out.set_delay(source.number(control, "delay", 1))


def convert(source: _Objects) -> Conversion:
    """The scenario's keys for a SPECULA system."""
    out, main = Conversion("SPECULA"), source.of_class("SimulParams") or "main"
    pixels, seconds = source.number(main, "pixel_pupil"), source.number(main, "total_time")
    diameter = pixels * source.number(main, "pixel_pitch")
    out.keys |= {
        "duration": f"{seconds:g} s",
        "settle": f"{min(0.5, seconds / 2):g} s",
        "telescope.diameter": f"{diameter:g} m",
        "telescope.obscuration": source.number(source.of_class("Pupilstop"), "obs_diam", 0),
        "loop.rate": f"{1 / source.number(main, 'time_step'):g} Hz",
    }
    if seconds < 5:
        out.notes.append(
            f"{seconds:g} s is too short for lifetimes. Give a duration of 10 s or more."
        )
    _atmosphere(source, out, main)
    _star(source, out)
    across = _sensor(source, out, diameter)
    _control(source, out)
    out.set_pixels(pixels, across)
    if camera := source.of_class("PSF", "PsfCoronagraph"):
        out.keys["science.wavelength"] = f"{source.number(camera, 'wavelengthInNm'):g} nm"
    return out
