"""The keys of a scenario, their defaults and their ranges. Values are in SI and degrees."""

import math
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, InstanceOf

from aosim import old_names
from aosim.atmosphere.profiles import PROFILES
from aosim.optics.masks import TELESCOPES
from aosim.optics.photometry import ZERO_POINT
from aosim.readers import values
from aosim.readers.values import choice, count, name_or_file, pair, quantity

FORMAT = 1

#: The keys that take a file, and the names that each takes instead.
FILE_KEYS = {
    "telescope.pupil": ("circular", *TELESCOPES),
    "atmosphere.profile": tuple(PROFILES),
    "science.stop": (),
    "science.apodizer": (),
    "aberrations.file": (),
    "controller.file": (),
    "second_stage.controller.file": (),
}
#: What the keys of a second stage begin with.
SECOND = "second_stage."


Wavelength = Annotated[float, quantity("m", 1e-7, 1e-4, '"800 nm"')]
Direction = Annotated[float, quantity("deg", -720, 720, '"60 deg"')]
FriedParameter = Annotated[float, quantity("m", 0.005, 1e6, '"0.16 m"')]
Decorrelation = Annotated[float, quantity("s", 1e-5, 1e6, '"100 ms", or inf', math.inf)]
Contrast = Annotated[float, quantity("", 1e-15, 1, "1e-6")]
Share = Annotated[float, quantity("", 0, 1, "0.3, a share of the diameter")]
Electrons = Annotated[float, quantity("electron", 0, 1e4, "0.5")]
Aberration = Annotated[float, quantity("m", 0, 1e-5, '"30 nm", rms of path')]
Stride = Annotated[int, count(0, 10**12, "frames")]


class Section(BaseModel):
    """A table of a scenario, which cannot be changed and takes no unknown key."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle the table, which an earlier release may have written with other keys."""
        fields = type(self).model_fields
        defaults = {name: x.default for name, x in fields.items() if not x.is_required()}
        stored = old_names.todays_keys(state["__dict__"], SecondStage)
        super().__setstate__(state | {"__dict__": defaults | stored})


class Vibration(Section):
    """A line of tip-tilt vibration: its frequency and width [Hz], rms and direction [deg]."""

    frequency: Annotated[float, quantity("Hz", 0, 1e5, '"48 Hz"')]
    rms: Annotated[float, quantity("deg", 0, 3e-3, '"5 mas", on the sky')]
    direction: Direction = 0.0
    width: Annotated[float, quantity("Hz", 1e-3, 1e3, '"1 Hz"')] = 1.0


class Telescope(Section):
    """The keys of [telescope]: the pupil, its diameter [m] and its grid."""

    diameter: Annotated[float, quantity("m", 0.01, 200, '"6.5 m"')] = 6.5
    pixels: Annotated[int, count(8, 10**6, "pixels")] = 128
    pupil: Annotated[str, name_or_file(*FILE_KEYS["telescope.pupil"])] = "circular"
    obscuration: Annotated[float, quantity("", 0, 0.95, "0.3, a share of the diameter")] = 0.0
    vibrations: tuple[Vibration, ...] = ()


class Layer(Section):
    """A turbulent layer: its weight, speed [m/s], direction [deg], height [m] and boiling [s]."""

    weight: Annotated[float, quantity("", 0, 1e9, "0.4")] = 1.0
    speed: Annotated[float, quantity("m/s", 0, 500, '"10 m/s"')] = 0.0
    direction: Direction = 0.0
    height: Annotated[float, quantity("m", 0, 1e5, '"4 km"')] = 0.0
    decorrelation_time: Decorrelation = math.inf


class Change(Section):
    """The sky at a `time` [s]: its r0 [m], and the winds' factor and turn [deg] since the start."""

    time: Annotated[float, quantity("s", 1e-6, 1e8, '"10 s"')]
    r0: FriedParameter | None = None
    speed_factor: Annotated[float, quantity("", 0, 10, "1.2")] | None = None
    turn: Direction | None = None


class Atmosphere(Section):
    """The keys of [atmosphere]: the turbulence and the wind.

    Once loaded, `layers` and `r0` are filled in, even if `profile` and `seeing` were given.
    """

    profile: Annotated[str, name_or_file(*PROFILES)] | None = None
    layers: tuple[Layer, ...] = ()
    r0: FriedParameter = 0.16
    seeing: Annotated[float, quantity("arcsec", 1e-3, 20, '"0.63 arcsec"')] | None = None
    r0_wavelength: Wavelength = 500e-9
    outer_scale: Annotated[float, quantity("m", 0.1, 1e12, '"25 m" or inf', math.inf)] = 25.0
    zenith_angle: Annotated[float, quantity("deg", 0, 85, '"30 deg"')] = 0.0
    decorrelation_time: Decorrelation = math.inf
    changes: tuple[Change, ...] = ()
    scintillation: bool = False
    dispersion: bool = False
    zenith_direction: Direction = 90.0
    altitude: Annotated[float, quantity("m", -500, 5e4, '"2400 m"')] = 2400.0


class Star(Section):
    """The keys of [star]: the guide star's brightness at the sensor."""

    magnitude: Annotated[float, quantity("mag", -30, 30, "8, or -inf for no noise", -math.inf)] = (
        8.0
    )
    zero_point: Annotated[float, quantity("ph/(s m2)", 1e3, 1e15, "1.778e9")] = ZERO_POINT


class Sensor(Section):
    """The keys of [sensor]: the wavefront sensor (WFS).

    Once loaded, the keys that default to None are filled in for the kinds that use them.
    """

    kind: str = "ideal"  #: one of `SENSORS`
    wavelength: Wavelength = 800e-9
    beta: Annotated[float, quantity("", 0, 1e3, "1.414")] = 1.41421356
    gain: Annotated[float, quantity("", 0.01, 10, "0.8")] = 1.0
    spatial_filter: bool = True
    offset: Annotated[tuple[float, float], pair("arcsec", 120, '["2 arcsec", 0]')] = (0.0, 0.0)
    subapertures: Annotated[int, count(2, 10**4, "subapertures")] | None = None
    read_noise: Electrons = 0.0
    optical_gain: bool = True
    modulation: Annotated[float, quantity("lambda/D", 0, 100, '"3 lambda/D"')] = 3.0
    modulation_points: Annotated[int, count(4, 10**4, "points")] | None = None
    separation: Annotated[float, quantity("", 1, 4, "1.2, in pupil diameters")] = 1.2
    pixels: Annotated[int, count(2, 64, "pixels")] = 6
    sampling: (
        Annotated[float, quantity("pixels per lambda/D", 0.1, 64, "2, for the lenslet's D")] | None
    ) = None
    dot_diameter: Annotated[float, quantity("lambda/D", 0.1, 10, '"1.06 lambda/D"')] = 1.06
    slopes: Annotated[str, choice("linear", "normalised", normalized="normalised")] = "linear"
    threshold: Electrons = 0.0
    weighting: Annotated[float, quantity("pixels", 0.5, 1e3, '"3 pixels"')] | None = None
    excess_noise: Annotated[float, quantity("", 1, 3, "2, on the variance, for an EMCCD")] = 1.0


class Mirror(Section):
    """The keys of [mirror]: the deformable mirror (DM).

    Once loaded, `modes` is filled in for actuators.
    """

    kind: str = "fourier"  #: one of `MIRRORS`
    actuators: Annotated[int, count(2, 10**5, "actuators")] = 48
    modes: Annotated[int, count(2, 10**10, "modes")] | None = None
    coupling: Annotated[float, quantity("", 0.01, 0.5, "0.15")] = 0.15
    stroke: Annotated[float, quantity("m", 1e-9, 1e-3, '"3.5 um", or inf', math.inf)] = math.inf
    dither: Annotated[float, quantity("m", 0, 1e-5, '"2 nm"')] = 0.0
    shift: Annotated[tuple[float, float], pair("pitches", 5, "[0.1, 0]")] = (0.0, 0.0)
    rotation: Annotated[float, quantity("deg", -180, 180, '"0.5 deg"')] = 0.0
    response_time: Annotated[float, quantity("s", 0, 0.1, '"0.2 ms"')] = 0.0


class Timing(Section):
    """The keys of [loop]: the frame rate [Hz], and the delay [frames] beyond sample and hold."""

    rate: Annotated[float, quantity("Hz", 10, 1e6, '"2 kHz"')] = 2000.0
    delay: Annotated[float, quantity("frames", 0.5, 100, '"1.5 frames"')] = 1.5


class Controller(Section):
    """The keys of [controller]: how measurements become commands.

    Once loaded, `taps` is filled in for the kinds that have them.
    """

    kind: str = "integrator"  #: one of `CONTROLLERS`
    gain: Annotated[float | Literal["optimal"], BeforeValidator(values.gain)] = "optimal"
    leak: Annotated[float, quantity("", 0, 0.5, "0.01, a share in each frame")] = 0.0
    training: Annotated[float, quantity("s", 1e-6, 1e4, '"10 s"')] = 10.0
    taps: Annotated[int, count(1, 256, "taps")] | None = None
    objective: Annotated[str, choice("contrast", "exposure")] = "contrast"
    photon_noise: bool = False
    speed_tolerance: Annotated[float, quantity("", 0, 0.5, "0.1, a share of the speed")] = 0.0
    direction_tolerance: Annotated[float, quantity("deg", 0, 180, '"15 deg"')] = 0.0
    dark_side: Direction | None = None
    memory: Annotated[float, quantity("s", 1e-3, 1e5, '"2 s"')] = 2.0
    update_interval: Annotated[float, quantity("s", 1e-4, 1e5, '"0.5 s"')] = 0.5
    file: str | None = None


class Planet(Section):
    """A planet at (x, y) in λ/D, with its contrast to the star."""

    x: Annotated[float, quantity("lambda/D", -1e5, 1e5, '"10 lambda/D"')]
    y: Annotated[float, quantity("lambda/D", -1e5, 1e5, '"14 lambda/D"')]
    contrast: Contrast


class Science(Section):
    """The keys of [science]: the coronagraph and the camera.

    Once loaded, `radius` is filled in, and so is `wavelengths` for a band.
    """

    wavelength: Wavelength = 800e-9
    bandwidth: Annotated[float, quantity("", 0, 1, "0.2, a share of science.wavelength")] = 0.0
    wavelengths: Annotated[int, count(1, 10**4, "wavelengths")] | None = None
    coronagraph: str = "perfect"  #: one of `CORONAGRAPHS`
    order: Annotated[int, count(2, 6)] = 2
    mask_radius: Annotated[float, quantity("lambda/D", 0.1, 100, '"3 lambda/D"')] = 3.0
    charge: Annotated[int, count(2, 8)] = 2
    apodizer: str | None = None
    stop: str | None = None
    stop_diameter: Share = 0.9
    stop_obscuration: Share = 0.0
    stop_margin: Annotated[float, quantity("", 0, 0.25, "0.02, a share of the diameter")] = 0.0
    spatial_filter: bool = True
    radius: Annotated[float, quantity("lambda/D", 1, 1e5, '"24 lambda/D"')] = 24.0
    sampling: Annotated[float, quantity("pixels per lambda/D", 0.1, 1e3, "2")] = 1.0
    throughput: Annotated[float, quantity("", 1e-9, 1e3, "0.5")] = 1.0
    planets: tuple[Planet, ...] = ()


class OwnSensor(Sensor):
    """The keys of [sensor] while a run holds the user's own `optics`, which are never saved."""

    optics: Any


class OwnScience(Science):
    """The keys of [science] while a run holds the user's own `optics`, which are never saved."""

    optics: Any


class Aberrations(Section):
    """The keys of [aberrations]: non-common-path aberrations (NCPA), in metres rms of path."""

    static: Aberration = 0.0
    drifting: Aberration = 0.0
    drift_time: Annotated[float, quantity("s", 1e-4, 1e8, '"60 s"')] = 60.0
    exponent: Annotated[float, quantity("", 0, 6, "2")] = 2.0
    file: str | None = None
    file_unit: str | None = None


class Detector(Section):
    """The keys of [detector]: the science detector's exposure [s] and read noise [electrons]."""

    exposure: Annotated[float, quantity("s", 1e-6, 1e8, '"10 ms"')] | None = None
    read_noise: Electrons = 0.0


class Sensitivity(Section):
    """The keys of [sensitivity]: the exposure [s] and the planet that the report assumes."""

    exposure: Annotated[float, quantity("s", 1e-3, 1e9, '"1 h"')] = 3600.0
    planet_contrast: Contrast = 1e-7
    separation: Annotated[float, quantity("lambda/D", 1, 1e5, '"4 lambda/D"')] | None = None


class Model(Section):
    """The keys of [model]: options of the semi-analytic model."""

    modes: Annotated[tuple[tuple[int, int], ...], BeforeValidator(values.modes)] | None = None
    spatial_correlation: bool = False


class Record(Section):
    """The keys of [record]: the stride of each stream to keep, or 0 to turn it off."""

    open_loop: Stride | None = None
    command: Stride | None = None
    residual: Stride | None = None
    measurement: Stride | None = None
    pseudo_open_loop: Stride | None = None
    dither: Stride | None = None
    phase: Stride | None = None
    intensity: Stride | None = None
    field: Stride | None = None
    strehl: Stride | None = None
    sensor_image: Stride | None = None
    average_intensity: bool = False


class Dataset(Section):
    """The keys of [dataset]: a data set's splits, and how its controllers are designed."""

    split: Annotated[tuple[float, float, float], BeforeValidator(values.shares)] = (0.8, 0.1, 0.1)
    design: Annotated[str, choice("nominal", "each")] = "nominal"


class SecondStage(Section):
    """The tables of [second_stage]: a second loop, which corrects what the first one leaves."""

    star: Star = Star()
    sensor: Sensor = Sensor()
    mirror: Mirror = Mirror()
    loop: Timing = Timing()
    controller: Controller = Controller()


class Setup(Section):
    """Everything that defines one case."""

    format: Annotated[int, count(FORMAT, FORMAT)] = FORMAT
    name: str = "scenario"
    seed: Annotated[int, count(0, 2**63 - 1)] = 1
    duration: Annotated[float, quantity("s", 1e-6, 1e8, '"65 s"')] = 65.0
    settle: Annotated[float, quantity("s", 0, 1e8, '"5 s"')] = 5.0
    realizations: Annotated[int, count(1, 10**6)] = 1
    exact: bool = False
    telescope: Telescope = Telescope()
    atmosphere: Atmosphere = Atmosphere()
    star: Star = Star()
    sensor: Sensor = Sensor()
    mirror: Mirror = Mirror()
    loop: Timing = Timing()
    controller: Controller = Controller()
    science: Science = Science()
    aberrations: Aberrations = Aberrations()
    detector: Detector = Detector()
    sensitivity: Sensitivity = Sensitivity()
    model: Model = Model()
    record: Record = Record()
    dataset: Dataset = Dataset()
    second_stage: SecondStage | None = None

    @property
    def first_stage(self) -> "Setup":
        """The keys of the loop that meets the sky first, which are these keys themselves."""
        return self


class Case(Section):
    """One combination of the swept keys. `name` is safe as a folder's name."""

    name: str
    settings: tuple[tuple[str, Any], ...]
    setup: Setup


class Draw(Section):
    """An entry of [randomize], of the `kind` "uniform", "log_uniform" or "choice"."""

    key: str
    kind: str
    values: tuple[float, ...]


class Scenario(Setup):
    """A checked scenario, from `aosim.load`, which cannot be changed.

    Its keys are attributes, like `scenario.loop.rate`. They are in SI, but for angles in degrees,
    the seeing and the guide star's offset in arcseconds, places in the image in λ/D, and the delay
    in frames. With a sweep they are those of its first case.

    Attributes:
        source: Its file, or its bundled name.
        cases: The `name`, the swept `settings` and the whole `setup` of each case.
        randomize: The `key`, the `kind` of distribution and the `values` of each draw.
        warnings: Those that were given when it was loaded.
    """

    source: str
    cases: tuple[Case, ...]
    randomize: tuple[Draw, ...]
    warnings: tuple[InstanceOf[str], ...] = ()

    def __eq__(self, other: object) -> bool:
        """Whether two scenarios have the same source, cases and draws, whatever their warnings."""
        names = "source", "cases", "randomize"
        return isinstance(other, Scenario) and all(
            getattr(self, x) == getattr(other, x) for x in names
        )

    def __hash__(self) -> int:
        return hash((self.source, self.cases, self.randomize))


def stage_tables(setup: Setup) -> dict[str, SecondStage]:
    """The tables of each stage in the light's order, by what their keys begin with."""
    first = {name: getattr(setup, name) for name in SecondStage.model_fields}
    stages = {"": SecondStage.model_construct(**first)}
    if setup.second_stage is not None:
        stages[SECOND] = setup.second_stage
    return stages


def last_prefix(setup: Setup) -> str:
    """What the keys of the stage next to the camera begin with."""
    return "" if setup.second_stage is None else SECOND


def with_table(setup: Setup, name: str, table: Section) -> Setup:
    """The keys with another table in place of one, whose `name` is like "second_stage.sensor"."""
    if not name.startswith(SECOND):
        return setup.model_copy(update={name: table})
    assert setup.second_stage is not None
    second_stage = setup.second_stage.model_copy(update={name.removeprefix(SECOND): table})
    return setup.model_copy(update={"second_stage": second_stage})


def _all_keys() -> list[str]:
    keys = []
    for name, field in Setup.model_fields.items():
        if isinstance(field.default, Section):
            keys += [f"{name}.{key}" for key in type(field.default).model_fields]
        elif name != "second_stage":
            keys.append(name)
    of_a_stage = [key for key in keys if key.partition(".")[0] in SecondStage.model_fields]
    return keys + [SECOND + key for key in of_a_stage]


#: The keys that hold a list of tables, with the tables' class and an example.
TABLE_LISTS: dict[str, tuple[type[Section], str]] = {
    "atmosphere.layers": (Layer, '[{ weight = 1, speed = "10 m/s" }]'),
    "atmosphere.changes": (Change, '[{ time = "10 s", r0 = 0.12, speed_factor = 1.2, turn = 20 }]'),
    "telescope.vibrations": (Vibration, '[{ frequency = "48 Hz", rms = "5 mas" }]'),
    "science.planets": (Planet, "[{ x = 10, y = 14, contrast = 1e-6 }]"),
}

#: The keys that [randomize] can draw, and the class that checks each.
RANDOM_KEYS: dict[str, type[Section]] = {
    **{f"atmosphere.{x}": Atmosphere for x in ("r0", "seeing", "outer_scale", "zenith_angle")},
    **{f"atmosphere.layers.{x}": Layer for x in ("weight", "speed", "direction", "height")},
    **{f"atmosphere.changes.{x}": Change for x in ("speed_factor", "turn")},
    "star.magnitude": Star,
    "sensor.gain": Sensor,
    "mirror.shift": Mirror,
    "mirror.rotation": Mirror,
    "loop.delay": Timing,
}

#: Every key, as "section.key".
KEYS = tuple(_all_keys())
