"""Faults and doubts about the pupil, the mirror, the sensor and the coronagraph."""

import math
from collections.abc import Callable, Iterator, Sequence

from aosim.atmosphere.profiles import PROFILES
from aosim.scenario import derived, kinds, pupil_maps
from aosim.scenario.schema import Setup


def faults(setup: Setup) -> Iterator[str]:
    """Each reason why a case's instrument cannot run, starting with its key."""
    yield from kinds.mirror(setup).faults(setup)
    yield from kinds.sensor(setup).faults(setup)
    yield from kinds.coronagraph(setup).faults(setup)
    yield from pupil_maps.faults(setup)
    if derived.is_misregistered(setup) and "shift" not in kinds.mirror(setup).keys:
        yield (
            f"mirror.{'shift' if any(setup.mirror.shift) else 'rotation'}: the "
            f'{kinds.mirror(setup).label} has no actuators to move. Set mirror.kind to "actuators".'
        )
    if setup.aberrations.drifting and setup.aberrations.drift_time * setup.loop.rate < 20:
        yield (
            f"aberrations.drift_time: {setup.aberrations.drift_time:g} s is under 20 frames, which "
            f"is no slow drift. Give at least {20 / setup.loop.rate:g} s."
        )
    yield from _detector_faults(setup)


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


_STOP_SHAPE = "stop_diameter stop_obscuration stop_margin"
#: Keys whose use hangs on another key: what a case that uses them has, and how to tell.
_USERS: list[tuple[str, str, str, Callable[[Setup], object]]] = [
    ("sensor", "modulation_points", "modulation", lambda x: x.sensor.modulation),
    ("sensor", "threshold", 'sensor.slopes = "normalised"', derived.counts_photons),
    ("aberrations", "file_unit", "an aberrations.file", lambda x: x.aberrations.file),
    ("science", _STOP_SHAPE, "a stop that is made from them", lambda x: x.science.stop is None),
    ("aberrations", "drift_time", "a drift", lambda x: x.aberrations.drifting),
    ("aberrations", "exponent", "any", lambda x: x.aberrations.drifting + x.aberrations.static),
    ("atmosphere", "zenith_direction altitude", "dispersion", lambda x: x.atmosphere.dispersion),
    ("science", "wavelengths", "a science.bandwidth", lambda x: x.science.bandwidth),
    ("detector", "read_noise", "a detector.exposure", lambda x: x.detector.exposure),
]


def _unused_keys(setups: Sequence[Setup]) -> Iterator[tuple[str, str, str]]:
    """Each one's section and name, and what a case would need to use it."""
    for choice, records in kinds.CHOICES.items():
        section, name = choice.split(".")
        used = {key for x in setups for key in records[getattr(getattr(x, section), name)].keys}
        for key in sorted({key for kind in records.values() for key in kind.keys} - used):
            users = " or ".join(kind.label for kind in records.values() if key in kind.keys)
            yield section, key, f"the {users}"
    for section, keys, user, is_user in _USERS:
        yield from ((section, x, user) for x in keys.split() if not any(map(is_user, setups)))


def doubts(setups: Sequence[Setup]) -> Iterator[str]:
    """Warnings of settings that no case uses, or that go badly together."""
    if any(kinds.sensor(x).forms_image and kinds.mirror(x).has_fourier_modes for x in setups):
        yield (
            'mirror.kind: "fourier" makes tilt with steep ripples at the pupil\'s edge, which a '
            'real sensor misreads, so the loop will hold poorly. Use "actuators".'
        )
    yield from dict.fromkeys(x for setup in setups for x in pupil_maps.doubts(setup))
    records = kinds.sensor, kinds.mirror, kinds.coronagraph
    yield from dict.fromkeys(x for s in setups for record in records for x in record(s).doubts(s))
    for section, key, user in _unused_keys(setups):
        usual = [getattr(getattr(Setup(), section), key)]
        usual += [site.altitude for site in PROFILES.values()] * (key == "altitude")
        if any(getattr(getattr(setup, section), key) not in usual for setup in setups):
            yield f"{section}.{key} has no effect, because no case has {user}."
