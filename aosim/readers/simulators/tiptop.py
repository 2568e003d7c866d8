"""TIPTOP's parameter files, with the conventions and the defaults of P3, which reads them."""

import cmath
import math
import re
from pathlib import Path

from aosim.errors import InputError
from aosim.readers.numerals import shown
from aosim.readers.simulators.conversion import Conversion, find_file
from aosim.readers.simulators.source import Source
from aosim.readers.values import known_name

_WFS = "sensor_HO"
_MOST_PIXELS = 16  # across a lenslet; more than that, in whole lenslets, are the whole detector's
#: By section and key: the value at which it does nothing, and else what is lost with it.
_LOST: dict[str, dict[str, tuple[float | str, str]]] = {
    "telescope": {
        "PupilAngle": (0, "The pupil's rotation"),
        "zCoefStaticOn": (0, "The static aberration"),
        "extraErrorNm": (0, "The extra wavefront error"),
        "windPsdFile": ("", "Wind shake"),
        "jitter_FWHM": (0, "The image's jitter"),
    },
    _WFS: {
        "Dark": (0, "Dark current"),
        "SkyBackground": (0, "The sky's background"),
        "Binning": (1, "The detector's binning"),
        "SpotFWHM": (0, "An extended spot"),
        "NoiseVariance": ("", "A given variance of the noise, in place of the photons' own,"),
        "NewValueThrPix": (0, "A value other than 0 for pixels under the threshold"),
    },
    "RTC": {"ResidualError": ("", "A given residual error")},
}


def parse(text: str) -> Source:
    """The values of a TIPTOP .ini file.

    configparser would take an indented setting for more of the last, and refuse a title.
    """
    sections: dict[str, dict[str, str]] = {}
    section = None
    key = ""
    open_brackets = 0
    seen = set()
    for number, line in enumerate(text.split("\n"), start=1):
        line = re.sub(r"(^|\s)#.*|^\s*+;.*", "", line)
        tail = line.rfind("]") + 1
        line = (line[:tail] + re.sub(r"\s;.*", "", line[tail:])).rstrip("; \t").strip()
        header = re.fullmatch(r"\[([\w ]+)\][,;]*", line)
        match = re.fullmatch(r"(\w++) *+[=:\t]\s*+(.*)", line)
        if section is not None and open_brackets > 0:
            section[key] += " " + line
        elif header:
            section = sections.setdefault(header[1].strip(), {})
            name = header[1].strip().lower()
        elif section is not None and match:
            key = match[1]
            if (name, key.lower()) in seen:
                raise InputError(f"line {number}: {key} is given twice. Keep one.")
            seen.add((name, key.lower()))
            section[key] = match[2].removeprefix("=").strip()
            open_brackets = 0
        elif section is not None and line:
            raise InputError(
                f"line {number}: {shown(line)} is no setting. Write it like Seeing = 0.7."
            )
        if section is not None:
            open_brackets += line.count("[") - line.count("]")
    if open_brackets > 0:
        raise InputError(f"the list of {key} never ends. Close its bracket.")
    return Source(sections)


def _telescope(source: Source, out: Conversion, folder: Path) -> float:
    diameter = source.positive("telescope", "TelescopeDiameter")
    out.carry("telescope.diameter", "telescope", "TelescopeDiameter", "m")
    name = source.text("telescope", "PathPupil")
    pupil = find_file(name, folder) if name else None
    if pupil:
        out.set("telescope.pupil", pupil, "telescope.PathPupil")
        obscuration = source.number("telescope", "ObscurationRatio", 0)
        out.notes.append(f"The pupil's file stands in place of the obscuration of {obscuration:g}.")
    else:
        out.carry("telescope.obscuration", "telescope", "ObscurationRatio", default=0)
        if name:
            out.losses.append(f"The pupil {name} was not found, so the pupil is an annulus.")
    apodizer, static = (source.text("telescope", key) for key in ("PathApodizer", "PathStaticOn"))
    out.set_file("science.apodizer", "The apodizer", apodizer, "telescope.PathApodizer", folder)
    if out.set_file(
        "aberrations.file", "The static aberration", static, "telescope.PathStaticOn", folder
    ):
        out.set("aberrations.file_unit", "nm", "telescope.PathStaticOn")
    return diameter


def _atmosphere(source: Source, out: Conversion) -> None:
    if source.number("atmosphere", "Seeing", 0):
        out.carry("atmosphere.seeing", "atmosphere", "Seeing", "arcsec")
        if source.differs("atmosphere", "r0_value"):
            source.leave("atmosphere", "r0_value")
    elif source.number("atmosphere", "r0_value", 0):
        out.carry("atmosphere.r0", "atmosphere", "r0_value", "m")
    else:
        raise InputError("atmosphere.Seeing: is missing, and so is r0_value. Add one of them.")
    wavelength = source.number("atmosphere", "Wavelength", 500e-9)
    out.set("atmosphere.r0_wavelength", 1e9 * wavelength, "atmosphere.Wavelength", "nm")
    out.carry("atmosphere.outer_scale", "atmosphere", "L0", "m", 25)
    if len(set(source.numbers("atmosphere", "L0"))) > 1:
        out.losses.append("The layers' outer scales differ (atmosphere.L0), and all get the first.")
    out.carry("atmosphere.zenith_angle", "telescope", "ZenithAngle", "deg", 0)

    def column(key: str, default: list[float]) -> tuple[list[float], str]:
        return source.numbers("atmosphere", key) or default, f"atmosphere.{key}"

    speeds = column("WindSpeed", [10.0])
    out.set_layers(
        weight=column("Cn2Weights", [1.0]),
        speed=speeds,
        direction=column("WindDirection", [0.0] * len(speeds[0])),
        height=column("Cn2Heights", [0.0] * len(speeds[0])),
    )


def _places(source: Source, section: str) -> list[complex]:
    """The places of a section's sources on the sky, as x + iy in arcseconds."""
    radii, angles = (source.numbers(section, key) or [0.0] for key in ("Zenith", "Azimuth"))
    if not all(map(math.isfinite, radii + angles)):
        raise InputError(f"{section}.Zenith: needs finite values, as does Azimuth. Check them.")
    angles += [0.0] * (len(radii) - len(angles))
    return [cmath.rect(radius, math.radians(x)) for radius, x in zip(radii, angles, strict=False)]


def _sources(source: Source, out: Conversion) -> None:
    guides = _places(source, "sources_HO")
    targets = _places(source, "sources_science")
    height = source.number("sources_HO", "Height", 0)
    if 0 < height < math.inf:
        out.lose_concept(
            f"The guide star is a laser at {height / 1e3:g} km (sources_HO.Height). A laser's cone "
            "effect and its blindness to tilt are not simulated: it becomes a natural star."
        )
    count = max(len(guides), len(source.numbers(_WFS, "NumberLenslets")))
    if count > 1:
        out.lose_concept(
            f"There are {count} guide stars and sensors. Several sensors and their tomography are "
            "not simulated: only the first is kept, and it looks at the target."
        )
    else:
        out.set_offset(guides[0], targets[0], "sources_HO.Zenith")
    if source.has("sources_LO") or source.has("sensor_LO"):
        out.losses.append(
            "The low-order sensors (sensor_LO) are not simulated: one sensor does all."
        )
    if max(len(targets), len(source.numbers("sources_science", "Wavelength"))) > 1:
        out.losses.append("Only the first target and wavelength of sources_science are imaged.")
    wavelength = source.positive("sources_science", "Wavelength")
    out.set("science.wavelength", 1e9 * wavelength, "sources_science.Wavelength", "nm")


def _centroids(source: Source, out: Conversion) -> None:
    algorithm = source.text(_WFS, "Algorithm").lower() or "wcog"
    out.set("sensor.slopes", "normalised", f"{_WFS}.Algorithm")
    if algorithm == "wcog":  # despite its name, P3 takes this for the full width
        out.carry("sensor.weighting", _WFS, "WindowRadiusWCoG", default=5)
    elif algorithm not in ("cog", "tcog"):
        out.lose(_WFS, {"Algorithm": ("cog", "A centroid other than the centre of gravity")})
    if source.number(_WFS, "ThresholdWCoG", 0):
        out.carry("sensor.threshold", _WFS, "ThresholdWCoG")


def _sensor(source: Source, out: Conversion, diameter: float, rate: float) -> float:
    """Carry the sensor over, and return the pupil pixels that a subaperture needs."""
    wavelength = source.positive("sources_HO", "Wavelength")
    count = source.count(_WFS, "NumberLenslets", 20)
    kind = source.text(_WFS, "WfsType")
    known = known_name(kind or "shack-hartmann", ("pyramid", "shack-hartmann"))
    if not known:
        raise InputError(
            f"{_WFS}.WfsType: {shown(kind)} is unknown. Give Pyramid or Shack-Hartmann."
        )
    out.set("sensor.kind", known, f"{_WFS}.WfsType")
    out.set("sensor.wavelength", 1e9 * wavelength, "sources_HO.Wavelength", "nm")
    out.set("sensor.subapertures", count, f"{_WFS}.NumberLenslets")
    out.carry("sensor.read_noise", _WFS, "SigmaRON", default=0)
    photons = source.number(_WFS, "NumberPhotons", math.inf)
    if photons == math.inf:
        out.keys["star.magnitude"] = "-inf"
    elif photons > 1e-30:
        out.set_flux(photons * rate * (count / diameter) ** 2, f"{_WFS}.NumberPhotons")
        out.notes.append(f"The magnitude gives {photons:g} photons per subaperture and frame.")
    else:
        raise InputError(
            f"{_WFS}.NumberPhotons: {photons:g} leaves the sensor in the dark. Give the photons "
            "per subaperture and frame, or leave the key out for no noise."
        )
    if source.number(_WFS, "ExcessNoiseFactor", 1) != 1:
        out.carry("sensor.excess_noise", _WFS, "ExcessNoiseFactor")
    if known_name(known, ["pyramid"]):
        out.carry("sensor.modulation", _WFS, "Modulation", default=0)
        return 2
    _centroids(source, out)
    pixels = source.count(_WFS, "FieldOfView")
    scale = source.positive(_WFS, "PixelScale") / 1000
    if pixels > _MOST_PIXELS and pixels >= 2 * count and pixels % count == 0:
        out.notes.append(
            f"A FieldOfView of {pixels} is the whole detector's, for {count} lenslets."
        )
        pixels //= count
    resolution = wavelength * count / diameter
    return out.set_lenslets(
        resolution, (pixels, f"{_WFS}.FieldOfView"), (scale, f"{_WFS}.PixelScale")
    )


def _mirror(source: Source, out: Conversion, diameter: float) -> None:
    count = max(len(source.numbers("DM", x)) for x in ("DmPitchs", "NumberActuators"))
    if count > 1:
        out.losses.append(
            f"There are {count} deformable mirrors. Several mirrors are not simulated: only the "
            "first is kept, in the pupil."
        )
    out.keys["mirror.kind"] = "actuators"
    if source.number("DM", "DmPitchs", 0):  # which is what sets TIPTOP's control radius
        pitch = source.positive("DM", "DmPitchs")
        actuators = round(diameter / pitch) + 1
        out.set("mirror.actuators", actuators, "DM.DmPitchs")
        out.notes.append(f"A pitch of {pitch:g} m is {actuators} actuators from edge to edge.")
    else:
        out.set("mirror.actuators", source.count("DM", "NumberActuators"), "DM.NumberActuators")
    out.carry("mirror.coupling", "DM", "InfCoupling", default=0.2)
    if source.differs("DM", "InfModel", "gaussian"):
        source.leave("DM", "InfModel")


def convert(source: Source, folder: Path) -> Conversion:
    """The scenario's keys for a TIPTOP system, whose file is in `folder`."""
    out = Conversion("TIPTOP", source)
    _sources(source, out)
    diameter = _telescope(source, out, folder)
    _mirror(source, out, diameter)
    _atmosphere(source, out)
    rate = source.positive("RTC", "SensorFrameRate_HO", 500)
    out.carry("loop.rate", "RTC", "SensorFrameRate_HO", "Hz", 500)
    across = _sensor(source, out, diameter, rate)
    out.keys["controller.kind"] = "integrator"
    if source.text("RTC", "LoopGain_HO").lower() == "optimize":
        out.notes.append("Each mode's gain is optimised.")
    elif source.number("RTC", "LoopGain_HO", 0.5):
        out.carry("controller.gain", "RTC", "LoopGain_HO", default=0.5)
    else:
        out.keys["controller.kind"] = "open"
    out.set_delay(source.number("RTC", "LoopDelaySteps_HO", 2), "RTC.LoopDelaySteps_HO")
    out.set_pixels(source.count("telescope", "Resolution", 256), "telescope.Resolution", across)
    for section, effects in _LOST.items():
        out.lose(section, effects)
    return out
