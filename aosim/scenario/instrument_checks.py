"""Faults and doubts about the pupil, the mirror, the sensor and the coronagraph."""

import math
from collections.abc import Callable, Iterator, Sequence

from aosim.optics.aperture import quadrant_pixels
from aosim.scenario import derived, instrument
from aosim.scenario.schema import Setup


def faults(setup: Setup) -> Iterator[str]:
    """Each reason why a case cannot run, starting with its key."""
    yield from _mirror_faults(setup)
    yield from _sensor_faults(setup)
    yield from _coronagraph_faults(setup)
    yield from _detector_faults(setup)


def _mirror_faults(setup: Setup) -> Iterator[str]:
    telescope, mirror, order = setup.telescope, setup.mirror, derived.order(setup)
    pixels = telescope.pixels
    if mirror.kind == "actuators":
        is_short = pixels < 2 * mirror.actuators
    elif telescope.pupil == "circular":
        is_short = (order + 1) ** 2 > quadrant_pixels(pixels, telescope.obscuration)
    else:
        is_short = (2 * order + 2) ** 2 > instrument.pupil_mask(setup).sum()
    if is_short or 2 * order >= pixels:
        enough = 2.5 * mirror.actuators / max(derived.open_fraction(setup), 1e-3) ** 0.5
        yield (
            f"mirror.actuators: {mirror.actuators} across make more modes than a pupil of "
            f"telescope.pixels = {pixels} can carry. Use fewer actuators, or about "
            f"{math.ceil(enough)} pixels."
        )
    if mirror.kind == "actuators" and (mirror.modes or 0) > (most := instrument.most_modes(setup)):
        yield f"mirror.modes: {mirror.actuators} actuators across make only {most}. Give no more."
    if setup.controller.kind == "wiener" and (mirror.kind, setup.sensor.kind) != (
        "fourier",
        "ideal",
    ):
        yield (
            'controller.kind: "wiener" needs the ideal sensor and the Fourier mirror. Use those, '
            'or "predictor".'
        )


def _sensor_faults(setup: Setup) -> Iterator[str]:
    sensor, pixels = setup.sensor, setup.telescope.pixels
    if sensor.kind == "ideal" or sensor.subapertures is None:
        if setup.record.sensor_image:
            yield (
                "record.sensor_image: the ideal sensor forms no image. Set sensor.kind to "
                '"pyramid" or "shack-hartmann".'
            )
        return
    across = pixels / sensor.subapertures
    if across < 2:
        yield (
            f"sensor.subapertures: {sensor.subapertures} across need telescope.pixels of at least "
            f"{2 * sensor.subapertures}. Raise that, or use fewer."
        )
    if sensor.kind == "pyramid":
        if (sensor.modulation_points or 0) % 4:
            yield "sensor.modulation_points: would not light the faces alike. Give a multiple of 4."
        if sensor.modulation > sensor.subapertures / 2:
            yield (
                f"sensor.modulation: {sensor.modulation:g} lambda/D is beyond what "
                f"{sensor.subapertures} subapertures sample. Keep it within half their number."
            )
    elif (field := sensor.pixels / (sensor.sampling or math.inf)) > across * (1 + 1e-9):
        yield (
            f"sensor.sampling: gives each lenslet a field of {field:.3g} lambda/d, and "
            f"{across:.3g} pupil pixels across it can form no more than {across:.3g}. Raise it, or "
            f"raise telescope.pixels to {math.ceil(field * sensor.subapertures)}."
        )


def _coronagraph_faults(setup: Setup) -> Iterator[str]:
    science, pixels = setup.science, setup.telescope.pixels
    for key in "order", "charge":
        if (value := getattr(science, key)) % 2:
            yield f"science.{key}: {value} is odd. Give {value - 1} or {value + 1}."
    if science.coronagraph == "lyot" and science.mask_radius >= pixels / 2:
        yield (
            f"science.mask_radius: covers all the {pixels / 2:g} lambda/D that telescope.pixels = "
            f"{pixels} can form. Lower it."
        )
    has_stop = instrument.has_stop(setup) and pixels <= instrument.MOST_PIXELS
    if has_stop and not (instrument.stop_mask(setup) * instrument.pupil_mask(setup)).any():
        yield (
            "science.stop: passes none of the pupil. Raise science.stop_diameter, or lower "
            "science.stop_obscuration or science.stop_margin."
        )
    if setup.aberrations.drifting and setup.aberrations.drift_time * setup.loop.rate < 20:
        yield (
            f"aberrations.drift_time: {setup.aberrations.drift_time:g} s is under 20 frames, which "
            f"is no slow drift. Give at least {20 / setup.loop.rate:g} s."
        )


def _detector_faults(setup: Setup) -> Iterator[str]:
    if (exposure := setup.detector.exposure) is None:
        return
    frames, rate = derived.frames(setup, exposure), setup.loop.rate
    if not frames or abs(frames / (exposure * rate) - 1) > 1e-4:
        yield (
            f"detector.exposure: {exposure:g} s is not a whole number of frames. Give one like "
            f"{max(1, frames) / rate:.6g} s."
        )
    if exposure > setup.duration:
        yield f"detector.exposure: is longer than the run. Keep it within {setup.duration:g} s."
    if setup.star.magnitude == -math.inf:
        yield "detector.exposure: a star of magnitude -inf has no photons to count. Give another."


def _is_real(setup: Setup) -> bool:
    return setup.sensor.kind != "ideal"


#: Keys that only some cases use: what those cases have, and how to tell.
_USERS: list[tuple[str, str, str, Callable[[Setup], bool]]] = [
    ("sensor", "beta", "the ideal sensor", lambda x: not _is_real(x)),
    ("sensor", "subapertures read_noise optical_gain", "a real sensor", _is_real),
    ("sensor", "modulation separation", "a pyramid", lambda x: x.sensor.kind == "pyramid"),
    (
        "sensor",
        "modulation_points",
        "a modulated pyramid",
        lambda x: x.sensor.kind == "pyramid" and x.sensor.modulation > 0,
    ),
    ("sensor", "pixels sampling", "a Shack-Hartmann", lambda x: x.sensor.kind == "shack-hartmann"),
    ("mirror", "modes coupling stroke", "actuators", lambda x: x.mirror.kind == "actuators"),
    ("science", "order", "the perfect coronagraph", lambda x: x.science.coronagraph == "perfect"),
    ("science", "mask_radius", "a Lyot coronagraph", lambda x: x.science.coronagraph == "lyot"),
    ("science", "charge", "a vortex", lambda x: x.science.coronagraph == "vortex"),
    ("science", "stop", "a Lyot coronagraph or a vortex", instrument.has_stop),
    (
        "science",
        "stop_diameter stop_obscuration stop_margin",
        "a stop that is made from them",
        lambda x: instrument.has_stop(x) and x.science.stop is None,
    ),
    ("aberrations", "drift_time", "a drift", lambda x: x.aberrations.drifting > 0),
    (
        "aberrations",
        "exponent",
        "aberrations",
        lambda x: x.aberrations.drifting + x.aberrations.static > 0,
    ),
    ("detector", "read_noise", "a detector.exposure", lambda x: x.detector.exposure is not None),
]


def doubts(setups: Sequence[Setup]) -> Iterator[str]:
    """Settings that no case uses, or that go badly together."""
    if any(_is_real(setup) and setup.mirror.kind == "fourier" for setup in setups):
        yield (
            'mirror.kind: "fourier" makes tilt with steep ripples at the pupil\'s edge, which a '
            'real sensor misreads, so the loop will hold poorly. Use "actuators".'
        )
    for section, keys, user, is_user in _USERS:
        for key in [] if any(map(is_user, setups)) else keys.split():
            default = getattr(getattr(Setup(), section), key)
            if any(getattr(getattr(setup, section), key) != default for setup in setups):
                yield f"{section}.{key} has no effect, because no case has {user}."
