"""TIPTOP's .ini files."""

import re
from pathlib import Path

from aosim.errors import InputError
from aosim.importing.source import Conversion, Source
from aosim.scenario import kinds


def parse(text: str) -> Source:
    """The values of a TIPTOP file.

    configparser would take an indented setting for more of the last, and refuse a title.
    """
    sections: dict[str, dict[str, str]] = {}
    section, key = None, None
    for number, line in enumerate(text.split("\n"), start=1):
        line = re.sub(r"(^|\s)#.*|^\s*;.*|\s;[^\]]*$|[;\s]+$", "", line).strip()
        if (
            key is not None
            and section is not None
            and section[key].count("[") > section[key].count("]")
        ):
            section[key] += " " + line
        elif header := re.fullmatch(r"\[\s*([\w ]+?)\s*\][,;]*", line):
            section, key = sections.setdefault(header[1], {}), None
        elif section is not None and (match := re.fullmatch(r"(\w+)\s*[=:\t]\s*(.*)", line)):
            key = match[1]
            if key.lower() in map(str.lower, section):
                raise InputError(f"line {number}: {key} is given twice. Keep one.")
            section[key] = match[2]
        elif section is not None and line:
            raise InputError(f"line {number}: {line!r} is no setting. Write it like Seeing = 0.7.")
    return Source(sections)


def _find_pupil(name: str, folder: Path) -> Path | None:
    """TIPTOP's paths start at its own root, which is somewhere above the file."""
    path = Path(name.replace("\\", "/"))
    places = [folder / path.name, *(parent / path for parent in (folder, *folder.parents))]
    return next((place for place in places[::-1] if place.is_file()), None)


def _telescope(source: Source, out: Conversion, folder: Path) -> float:
    diameter = source.number("telescope", "TelescopeDiameter")
    out.keys["telescope.diameter"] = f"{diameter:g} m"
    obscuration = source.number("telescope", "ObscurationRatio", 0)
    name = source.text("telescope", "PathPupil")
    if name and (pupil := _find_pupil(name, folder)):
        out.keys["telescope.pupil"] = pupil
        out.notes.append(f"The pupil's file stands in place of the obscuration of {obscuration:g}.")
    else:
        out.keys["telescope.obscuration"] = obscuration
        if name:
            out.notes.append(f"The pupil {name} was not found, so the pupil is an annulus.")
    return diameter


def _atmosphere(source: Source, out: Conversion) -> None:
    if seeing := source.number("atmosphere", "Seeing", 0):
        out.keys["atmosphere.seeing"] = f"{seeing:g} arcsec"
        if source.number("atmosphere", "r0_value", 0):
            source.leave("atmosphere", "r0_value")
    elif r0 := source.number("atmosphere", "r0_value", 0):
        out.keys["atmosphere.r0"] = f"{r0:g} m"
    else:
        raise InputError("atmosphere.Seeing: is missing, and so is r0_value. Add one of them.")
    wavelength = source.number("atmosphere", "Wavelength", 500e-9)
    out.keys |= {
        "atmosphere.r0_wavelength": f"{1e9 * wavelength:g} nm",
        "atmosphere.outer_scale": f"{source.number('atmosphere', 'L0', 25):g} m",
        "atmosphere.zenith_angle": f"{source.number('telescope', 'ZenithAngle', 0):g} deg",
    }
    speeds = source.numbers("atmosphere", "WindSpeed", True)
    out.set_layers(
        weight=source.numbers("atmosphere", "Cn2Weights") or [1.0],
        speed=speeds,
        direction=source.numbers("atmosphere", "WindDirection") or [0.0] * len(speeds),
        height=source.numbers("atmosphere", "Cn2Heights") or [0.0] * len(speeds),
    )


def _sensor(source: Source, out: Conversion, diameter: float, rate: float) -> float:
    """It returns the pupil pixels that a subaperture needs."""
    wavelength = source.number("sources_HO", "Wavelength")
    count = round(source.number("sensor_HO", "NumberLenslets"))
    kind = source.text("sensor_HO", "WfsType").lower() or "shack-hartmann"
    out.keys |= {
        "sensor.kind": kind,
        "sensor.wavelength": f"{1e9 * wavelength:g} nm",
        "sensor.subapertures": count,
        "sensor.read_noise": source.number("sensor_HO", "SigmaRON", 0),
    }
    if (photons := source.number("sensor_HO", "NumberPhotons", 0)) > 0:
        out.set_flux(photons * rate * (count / diameter) ** 2)
        out.notes.append(f"The magnitude gives {photons:g} photons per subaperture and frame.")
    else:
        out.keys["star.magnitude"] = "-inf"
    if kind in kinds.SENSORS and "modulation" in kinds.SENSORS[kind].keys:
        out.keys["sensor.modulation"] = source.number("sensor_HO", "Modulation", 0)
        return 2
    pixels, milliarcsec = (source.number("sensor_HO", x) for x in ("FieldOfView", "PixelScale"))
    return out.set_lenslets(diameter, wavelength, round(pixels), milliarcsec / 1000)


def convert(source: Source, folder: Path) -> Conversion:
    """The scenario's keys for a TIPTOP system, whose file is in `folder`."""
    out = Conversion("TIPTOP", {"duration": "10.5 s", "settle": "0.5 s"})
    diameter = _telescope(source, out, folder)
    rate = source.number("RTC", "SensorFrameRate_HO", 500)
    _atmosphere(source, out)
    across = _sensor(source, out, diameter, rate)
    if pitch := source.number("DM", "DmPitchs", 0):  # which is what sets TIPTOP's control radius
        actuators = round(diameter / pitch) + 1
        out.notes.append(f"A pitch of {pitch:g} m is {actuators} actuators from edge to edge.")
    else:
        actuators = round(source.number("DM", "NumberActuators"))
    out.keys |= {
        "mirror.kind": "actuators",
        "mirror.actuators": actuators,
        "mirror.coupling": source.number("DM", "InfCoupling", 0.2),
        "loop.rate": f"{rate:g} Hz",
        "controller.kind": "integrator",
        "controller.gain": source.number("RTC", "LoopGain_HO", 0.5),
        "science.wavelength": f"{1e9 * source.number('sources_science', 'Wavelength'):g} nm",
    }
    if source.text("DM", "InfModel").lower() != "gaussian":
        source.leave("DM", "InfModel")
    out.set_delay(source.number("RTC", "LoopDelaySteps_HO", 2))
    out.set_pixels(source.number("telescope", "Resolution", 128), across)
    return out
