"""SPECULA's systems, with the conventions and the defaults of its version 1.1.0."""

import cmath
import math
from pathlib import Path

from aosim.control.transfer import integrator_gain_limit
from aosim.errors import InputError
from aosim.readers.simulators.conversion import Conversion, find_file
from aosim.readers.simulators.specula_objects import Loop, Objects

# SPECULA's A0 star, after Léna (1996): each band's wavelength [nm], and its 1e-10 W/m²/µm.
_BANDS = {
    "u": (360, 435),
    "b": (440, 720),
    "v": (550, 392),
    "r": (700, 176),
    "i": (900, 83),
    "j": (1250, 34),
    "h": (1650, 7),
    "k": (2200, 3.9),
    "l": (3400, 0.81),
    "m": (5000, 0.22),
    "na": (589, 392),
}
_PLANCK_TIMES_LIGHT = 1.98645e-25  # J m
_MISPLACED = "A shift, rotation or magnification"
#: By place in the loop and key: the value at which it does nothing, and else what is lost with it.
_LOST: dict[str, dict[str, tuple[float | str, str]]] = {
    "propagation": {
        "enable_chromatic_effect": (0, "The air's dispersion"),
    },
    "sensor": {
        **dict.fromkeys(
            ("xShiftPhInPixel", "yShiftPhInPixel", "rotAnglePhInDeg", "pup_shifts"), (0, _MISPLACED)
        ),
        "magnification": (1, _MISPLACED),
        "mod_type": ("circular", "Modulation that is not circular"),
        "phase_shift_pi": (0.5, "A dot's phase other than a quarter of a wave"),
        "inputs.ext_source_coeff": ("", "An extended source"),
        **dict.fromkeys(("laser_launch_tel_ref", "laser_launch_tel"), ("", "A laser's own spot")),
        "fp_obs": (0, "An obstruction in the pyramid's field"),
    },
    "detector": {
        "darkcurrent_noise": (0, "Dark current"),
        "background_noise": (0, "The sky's background"),
        "cic_noise": (0, "Clock-induced charge"),
        "binning": (1, "The detector's binning"),
    },
    "slopes": {
        "thr_pedestal": (0, "A threshold that is not subtracted"),
        "thr_ratio_value": (0, "A threshold that follows each spot's peak"),
        "windowing": (0, "A window with a hard edge, in place of a Gaussian one,"),
        "slopes_from_intensity": (0, "Reconstruction from the whole image"),
    },
    "controller": {"integration": (1, "A filter that does not integrate")},
    "mirror": {
        "height": (0, "A mirror's conjugation to a height"),
        "stroke": ("", "The limit of each mode's stroke"),
        "start_mode": (0, "Leaving out the first modes"),
    },
}


def _constants(
    source: Objects, out: Conversion, atmosphere: str, name: str
) -> tuple[list[float], str]:
    """The values of the generator that feeds one of the atmosphere's inputs, and their origin."""
    link = next(source.links(atmosphere, name), None)
    generator = link.owner if link else source.named(name)
    if not generator:
        raise InputError(
            f"{atmosphere}.inputs.{name}: names no object of the file. Connect a generator."
        )
    changing = f"The change of {name.replace('_', ' ')} with time"
    out.lose(generator, dict.fromkeys(("amp", "slope"), (0, changing)))
    return source.numbers(generator, "constant", True), f"{generator}.constant"


def _atmosphere(source: Objects, out: Conversion, loop: Loop, main: str) -> None:
    classes = "Atmo(Infinite)?Evolution"
    wired = [x.owner for x in source.links(loop.propagation) if source.is_a(x.owner, classes)]
    atmosphere = wired[0] if wired else source.only(classes)
    if not atmosphere or (loop.links and not wired):
        raise InputError("has no AtmoEvolution in the light's path. Give a whole simulation.")
    if len(set(wired)) > 1:
        out.losses.append(f"Of the atmospheres {', '.join(wired)}, only the first is simulated.")
    seeing, origin = _constants(source, out, atmosphere, "seeing")
    out.set("atmosphere.seeing", seeing[0], origin, "arcsec")
    out.carry("atmosphere.outer_scale", atmosphere, "L0", "m")
    if len(set(source.numbers(atmosphere, "L0"))) > 1:
        out.losses.append(
            f"The layers' outer scales differ ({atmosphere}.L0), and all get the first."
        )
    out.carry("atmosphere.zenith_angle", main, "zenithAngleInDeg", "deg", 0)
    speeds, angles = (
        _constants(source, out, atmosphere, x) for x in ("wind_speed", "wind_direction")
    )
    backwards = [speed < 0 for speed in speeds[0]] + [False] * len(angles[0])
    out.set_layers(
        weight=(source.numbers(atmosphere, "Cn2", True), f"{atmosphere}.Cn2"),
        speed=([abs(speed) for speed in speeds[0]], speeds[1]),
        direction=(
            [(180 - x + 180 * y) % 360 for x, y in zip(angles[0], backwards, strict=False)],
            angles[1],
        ),
        height=(source.numbers(atmosphere, "heights", True), f"{atmosphere}.heights"),
    )
    if source.is_on(loop.propagation, "doFresnel"):
        out.set("atmosphere.scintillation", True, f"{loop.propagation}.doFresnel")
    out.notes.append("Wind directions are 180 degrees less SPECULA's, whose 0 blows towards -x.")


def _pupil(source: Objects, out: Conversion, loop: Loop, folder: Path) -> None:
    layers = [link.owner for link in source.links(loop.propagation, "common_layer_list")]
    stops = [name for name in layers if source.is_a(name, "Pupilstop")]
    stop = stops[0] if stops else "" if layers else source.only("Pupilstop")
    for name in dict.fromkeys(x for x in layers if x not in (stop, loop.mirror)):
        kind = "mirror" if source.is_a(name, "DM") else "layer"
        out.losses.append(f"The {kind} {name} is not simulated, nor is what it adds or corrects.")
    out.lose(
        stop, {"mask_diam": (1, "An undersized pupil"), "rotInDeg": (0, "The pupil's rotation")}
    )
    for key, kind in ("tag", "pupilstop"), ("input_mask_data", "data"):
        tag = source.text(stop, key)
        if tag:
            name = f"{kind}/{tag.removesuffix('.fits')}.fits"
            path = find_file(name, folder)
            if path:
                return out.set("telescope.pupil", path, f"{stop}.{key}")
            out.losses.append(f"The pupil {name} was not found, so the pupil is a plain disc.")
    return out.carry("telescope.obscuration", stop, "obs_diam", default=0)


def _place(source: Objects, star: str) -> complex:
    """A source's place on the sky, as x + iy in arcseconds."""
    values = source.numbers(star, "polar_coordinates") or [0.0, 0.0]
    if len(values) != 2 or not all(map(math.isfinite, values)):
        raise InputError(f"{star}.polar_coordinates: needs arcseconds and degrees, like [0, 0].")
    return cmath.rect(values[0], math.radians(values[1]))


def _camera(source: Objects, out: Conversion, loop: Loop) -> None:
    cameras = source.all_of("PSF|PsfCoronagraph")
    stars = {x: source.star_of(link) for x in cameras for link in source.links(x, "in_ef")}
    guide = _place(source, loop.star)
    cameras.sort(key=lambda name: abs(_place(source, stars.get(name, ""))))
    if len(cameras) > 1:
        out.losses.append(f"Of the cameras {', '.join(cameras[:6])}, only the first is simulated.")
    for camera in cameras[:1]:
        out.carry("science.wavelength", camera, "wavelengthInNm", "nm")
    target = stars.get(cameras[0], loop.star) if cameras else loop.star
    out.set_offset(guide, _place(source, target), f"{loop.star}.polar_coordinates")


def _brightness(source: Objects, star: str) -> float:
    """Photons per second, square metre and nanometre at magnitude 0."""
    nanometres = source.positive(star, "wavelengthInNm")
    band = source.text(star, "band").lower()
    if band and band not in _BANDS:
        raise InputError(
            f"{star}.band: {band!r} is unknown. Give one of {', '.join(_BANDS).upper()}."
        )
    allowed = [x for x in _BANDS if x != "na" or abs(nanometres - 589) < 0.1]
    band = band or min(allowed, key=lambda name: abs(_BANDS[name][0] - nanometres))
    power = max(source.number(star, "zero_point", 0), 0) or 1e-10 * _BANDS[band][1]
    return 1e-3 * power * 1e-9 * nanometres / _PLANCK_TIMES_LIGHT


def _star(source: Objects, out: Conversion, loop: Loop) -> None:
    star = loop.star
    detector = loop.detector
    if not star:
        raise InputError("has no Source whose light reaches its sensor. Give a whole simulation.")
    height = source.number(star, "height", math.inf)
    if 0 < height < math.inf:
        out.lose_concept(
            f"The guide star is a laser at {height / 1e3:g} km ({star}.height). A laser's cone "
            "effect and its blindness to tilt are not simulated: it becomes a natural star."
        )
    if source.is_a(star, "ExtendedSource"):
        out.losses.append(f"The extended source {star} is not simulated: it becomes a point.")
    if not source.is_on(detector, "photon_noise"):
        out.keys["star.magnitude"] = "-inf"
        out.lose(detector, {"readout_noise": (0, "Read noise without photon noise")})
        return
    passed = source.positive(detector, "bandw") * source.positive(detector, "quantum_eff", 1)
    out.carry("star.magnitude", star, "magnitude")
    zero_point = float(f"{_brightness(source, star) * passed:.4g}")
    out.set("star.zero_point", zero_point, f"{detector}.bandw")
    out.notes.append("The zero point holds the detector's bandwidth and quantum efficiency.")
    if source.is_on(detector, "readout_noise"):
        out.carry("sensor.read_noise", detector, "readout_level", default=0)


def _estimator(source: Objects, out: Conversion, loop: Loop) -> None:
    """SPECULA always clips its pixels at 0, and divides by the light that it measures."""
    out.set("sensor.slopes", "normalised", f"{loop.slopes}.class")
    if source.number(loop.slopes, "thr_value", 0) > 0:
        out.carry("sensor.threshold", loop.slopes, "thr_value")
    if source.is_on(loop.detector, "excess_noise"):
        excess = 1 + 1 / source.positive(loop.detector, "excess_delta", 1)
        out.set("sensor.excess_noise", excess, f"{loop.detector}.excess_delta")


def _sensor(source: Objects, out: Conversion, loop: Loop, diameter: float) -> float:
    """Carry the sensor over, and return the pupil pixels that a subaperture needs."""
    name = loop.sensor
    is_pyramid = source.is_a(name, "ModulatedPyramid|ExtSourcePyramid")
    is_zernike = source.is_a(name, "ZernikeSensor")
    if not (is_pyramid or is_zernike or source.is_a(name, "SH|DistributedSH")):
        found = f"The sensor {name} is of the class {source.text(name, 'class')}"
        (out.notes if source.is_a(name, "ModalAnalysis") else out.losses).append(
            f"{found if name else 'There is no sensor'}, so the ideal sensor takes its place."
        )
        out.keys.pop("sensor.read_noise", None)
        return 0
    across = "pup_diam" if is_pyramid or is_zernike else "subap_on_diameter"
    count = round(source.positive(name, across))
    nanometres = source.positive(name, "wavelengthInNm")
    kind = "pyramid" if is_pyramid else "zernike" if is_zernike else "shack-hartmann"
    out.set("sensor.kind", kind, f"{name}.class")
    _estimator(source, out, loop)
    out.set("sensor.subapertures", count, f"{name}.{across}")
    out.carry("sensor.wavelength", name, "wavelengthInNm", "nm")
    out.keys["sensor.optical_gain"] = bool(source.all_of("OpticalGainEstimator"))
    if is_zernike:
        radius = source.positive(name, "spot_radius_lambda", 1)
        out.set("sensor.dot_diameter", 2 * radius, f"{name}.spot_radius_lambda")
        return 1
    if not is_pyramid:
        radius = source.number(loop.slopes, "weightedPixRad", 0)
        if radius:
            out.set("sensor.weighting", 2 * radius, f"{loop.slopes}.weightedPixRad")
        pixels = source.count(name, "subap_npx"), f"{name}.subap_npx"
        scale = source.positive(name, "sensor_pxscale"), f"{name}.sensor_pxscale"
        return out.set_lenslets(1e-9 * nanometres * max(count, 1) / diameter, pixels, scale)
    out.carry("sensor.modulation", name, "mod_amp", default=3)
    distance = source.number(name, "pup_dist", count + 2 * source.number(name, "pup_margin", 2))
    out.set("sensor.separation", round(distance / max(count, 1), 4), f"{name}.pup_dist")
    return 2


def _gains(source: Objects, control: str) -> list[tuple[float, float]]:
    """Each gain with its count of modes, or none if they are in a calibration file."""
    text = source.text(control, "int_gain")
    if text.replace("_", "a").isalnum() and text[0].isalpha():
        source.leave(control, "int_gain")
        return []
    gains = source.numbers(control, "int_gain")
    counts = source.numbers(control, "n_modes")
    if gains and counts and len(counts) != len(gains):
        raise InputError(f"{control}.n_modes: needs a count for each of its {len(gains)} gains.")
    pairs = list(zip(gains, counts or [1.0] * len(gains), strict=False))
    while len(pairs) > 1 and not pairs[-1][0]:
        pairs.pop()
    return pairs


def _modes(source: Objects, loop: Loop) -> tuple[float, str]:
    """How many the loop controls, or infinity if the file does not say, and their origin."""
    gains = _gains(source, loop.controller)
    control = loop.controller
    basis = source.named(source.text(loop.mirror, "ifunc_ref"))
    counts = {
        f"{x}.nmodes": source.number(x, "nmodes", 0)
        for x in (loop.mirror, loop.reconstructor, basis)
    }
    if len(gains) > 1 or source.texts(control, "n_modes"):
        counts[f"{control}.n_modes"] = sum(count for _, count in gains)
    return min([(math.inf, ""), *((count, key) for key, count in counts.items() if count > 0)])


def _mirror(source: Objects, out: Conversion, loop: Loop) -> None:
    modes, origin = _modes(source, loop)
    basis = source.named(source.text(loop.mirror, "ifunc_ref"))
    choices = {
        4: origin,
        out.keys.get("sensor.subapertures", 0) + 1: out.origins.get("sensor.subapertures", origin),
    }
    if modes < math.inf:
        out.set("mirror.modes", round(modes), origin)
        choices[math.ceil(1.2 * modes**0.5) + 1] = origin
    elif loop.controller:
        out.losses.append("The file does not say how many modes are controlled, so all are.")
    if source.texts(basis, "n_act"):
        choices = {source.count(basis, "n_act"): f"{basis}.n_act"}
    out.keys["mirror.kind"] = "actuators"
    actuators = max(choices)
    out.set("mirror.actuators", actuators, choices[actuators])
    out.notes.append(f"The modes are the Karhunen-Loeve modes of {actuators} actuators across.")


def _control(source: Objects, out: Conversion, loop: Loop, steps: float) -> None:
    """Carry the controller over. `steps` are SPECULA's time steps in one frame of the detector."""
    control = loop.controller
    if not control:
        out.keys["controller.kind"] = "open"
        out.losses.append(
            "No loop runs from the sensor through a controller to a mirror: it is open."
        )
        return
    out.keys["controller.kind"] = "integrator"
    # The delay counts the controller's own frames. The one late link that closes the loop brings
    # the lag to a whole frame more, and any other late link adds a step.
    is_direct = any(link.output == "out_comm_no_delay" for link in loop.links)
    delay = source.number(control, "delay", 0)
    late = sum(x.is_late for x in loop.links)
    out.set_delay(delay * (not is_direct) + 1 + max(late - 1, 0) / steps, f"{control}.delay")
    gains = {gain for gain, _ in _gains(source, control)}
    memories = set(source.numbers(control, "ff"))
    if len(gains) != 1:
        source.leave(control, "int_gain")
        out.losses.append(
            f"{control} is no integrator with one gain for all modes. It becomes an integrator "
            "whose gain is optimised for each mode, with no leak."
        )
        return
    gain = gains.pop()
    out.set("controller.gain", gain, f"{control}.int_gain")
    if len(memories) > 1:
        out.losses.append(f"The modes' leaks differ ({control}.ff), and all get the least.")
    leak = round(1 - max(memories, default=1), 9)
    if leak:
        out.set("controller.leak", leak, f"{control}.ff")
    elif steps == 1 and delay in range(1, 100):
        # With no average of two frames, the limit has this closed form.
        limit = 2 * math.sin(math.pi / (4 * delay + 2))
        if limit <= gain < integrator_gain_limit(delay):
            out.losses.append(
                f"A gain of {gain:g} is beyond SPECULA's limit of stability, {limit:.3f}, and "
                "within ours, because our sensor averages two frames."
            )


def _main_loop(source: Objects, out: Conversion) -> Loop:
    """The closed loop with the most subapertures, and among those with the most modes."""

    def size(loop: Loop) -> tuple[bool, float, float]:
        across = max(source.number(loop.sensor, x, 0) for x in ("subap_on_diameter", "pup_diam"))
        return bool(loop.controller), across, _modes(source, loop)[0]

    loops = sorted(source.loops(), key=size, reverse=True)
    loop = loops[0] if loops else source.without_a_loop()
    sensors = dict.fromkeys(x.sensor for x in loops)
    if len(sensors) > 1:
        out.lose_concept(
            f"There are {len(sensors)} sensors ({', '.join(list(sensors)[:6])}). Several sensors "
            f"are not simulated: only the loop from {loop.sensor} to {loop.mirror} is kept."
        )
    for name in loop.others:
        out.losses.append(
            f"The {source.text(name, 'class')} {name}, in the loop, is not simulated."
        )
    if source.is_a(loop.reconstructor, ".*Polc") or source.differs(loop.reconstructor, "polc"):
        out.losses.append(f"The pseudo-open-loop control of {loop.reconstructor} is not simulated.")
    return loop


def convert(source: Objects, folder: Path) -> Conversion:
    """The scenario's keys for a SPECULA system, whose file is in `folder`."""
    out = Conversion("SPECULA", source)
    main = source.only("SimulParams") or source.named("main")
    if not main:
        raise InputError(
            "has no object of the class SimulParams. If it adds to another file, give that first: "
            "aosim import BASE.yml THIS.yml."
        )
    loop = _main_loop(source, out)
    pixels = source.count(main, "pixel_pupil")
    diameter = pixels * source.positive(main, "pixel_pitch")
    step = source.positive(main, "time_step", 1e-3)
    period = source.positive(loop.detector, "dt", step)
    out.set("telescope.diameter", diameter, f"{main}.pixel_pitch", "m")
    out.set(
        "loop.rate",
        1 / period,
        f"{loop.detector}.dt" if period != step else f"{main}.time_step",
        "Hz",
    )
    _star(source, out, loop)
    _camera(source, out, loop)
    _pupil(source, out, loop, folder / source.text(main, "root_dir"))
    _atmosphere(source, out, loop, main)
    across = _sensor(source, out, loop, diameter)
    _mirror(source, out, loop)
    _control(source, out, loop, period / step)
    out.set_pixels(pixels, f"{main}.pixel_pupil", across)
    for place, effects in _LOST.items():
        out.lose(getattr(loop, place), effects)
    out.origins["duration"] = f"{main}.total_time"
    out.seconds = source.positive(main, "total_time", 0.1)
    return out
