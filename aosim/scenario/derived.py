"""Numbers that follow from a case's keys."""

import math

import numpy as np

from aosim.atmosphere import spectrum
from aosim.control import transfer
from aosim.control.adaptive import CHECK_FRAMES
from aosim.control.learner import Schedule
from aosim.loop.delay import Lag
from aosim.scenario import kinds
from aosim.scenario.pupils import open_fraction
from aosim.scenario.schema import Setup
from aosim.support.arrays import Array, round_up


def frames(setup: Setup, seconds: float) -> int:
    """The nearest whole number of frames."""
    return round(seconds * setup.loop.rate)


def analysed_frames(setup: Setup) -> range:
    """The frames of a realization that go into its statistics."""
    return range(frames(setup, setup.settle), frames(setup, setup.duration))


def order(setup: Setup) -> int:
    """The highest controlled frequency along each axis, in cycles per pupil."""
    return setup.mirror.actuators // 2


def hole_order(setup: Setup) -> int:
    """The half-width of the dark hole in λ/D, which the stage with fewer actuators sets."""
    return min(order(setup.first_stage), order(setup.last_stage))


def lag(setup: Setup) -> Lag:
    """What lies between a request and the mirror's shape."""
    return Lag(setup.loop.delay, setup.mirror.response_time * setup.loop.rate)


def rate_ratio(setup: Setup) -> int:
    """How many of a last stage's frames go to one of the first's."""
    return round(setup.loop.rate / setup.first_stage.loop.rate)


def whole_frames(setup: Setup, count: int) -> int:
    """`count` of a last stage's frames, rounded up to whole frames of the first stage."""
    return round_up(count, rate_ratio(setup))


def is_misregistered(setup: Setup) -> bool:
    """Whether the mirror has moved since it was calibrated."""
    return any(setup.mirror.shift) or bool(setup.mirror.rotation)


def counts_photons(setup: Setup) -> bool:
    """Whether the sensor has whole counts, and slopes that are not linear in them."""
    return kinds.sensor(setup).forms_image and kinds.sensor(setup).estimator(setup).is_normalised


def fourier_modes(setup: Setup) -> int:
    """How many the controlled region has."""
    return (2 * order(setup) + 1) ** 2 - 1


def modes(setup: Setup) -> int:
    """How many modes the mirror controls."""
    return kinds.mirror(setup).modes(setup)


def is_ideal(setup: Setup) -> bool:
    """Whether the sensor and the mirror are the paper's."""
    return kinds.mirror(setup).has_fourier_modes and not kinds.sensor(setup).forms_image


def has_plain_image(setup: Setup) -> bool:
    """Whether a planet is an Airy pattern, less at most its mean over the pupil."""
    is_circular = setup.telescope.pupil == "circular" and setup.science.apodizer is None
    return is_circular and kinds.coronagraph(setup).removes_only_the_mean(setup)


def reach(setup: Setup) -> int:
    """Pixels from the star to the image's edge."""
    return round(setup.science.radius * setup.science.sampling)


def separations(setup: Setup) -> Array:
    """Each image row's or column's distance from the star, in λ/D."""
    return np.arange(-reach(setup), reach(setup) + 1) / setup.science.sampling


def dark_hole(setup: Setup) -> Array:
    """A map that is true in the controlled region of a map, less the star's pixel."""
    distance = np.abs(separations(setup))
    ring = np.maximum(distance[:, None], distance)
    return (ring > 0) & (ring <= hole_order(setup) + 1e-9)


def dark_signs(setup: Setup, m: Array, n: Array) -> Array:
    """1 at the places [λ/D] on the controller's dark side, -1 opposite, and 0 between."""
    angle = math.radians(setup.controller.dark_side or 0)
    return np.sign((m * math.cos(angle) + n * math.sin(angle)).round(9))


def pixel(setup: Setup, x: float, y: float) -> tuple[int, int]:
    """The row and column of a map nearest to a position in λ/D."""
    sampling = setup.science.sampling
    return reach(setup) + round(y * sampling), reach(setup) + round(x * sampling)


def r0(setup: Setup) -> float:
    """The Fried parameter [m] on the line of sight, at 500 nm."""
    air = setup.atmosphere
    return spectrum.line_of_sight_r0(air.r0, air.r0_wavelength, air.zenith_angle)


def turbulence_rms(setup: Setup) -> float:
    """The path's rms [m] over the pupil with no outer scale (Noll 1976), with any vibration."""
    radians = 1.03 * (setup.telescope.diameter / r0(setup)) ** (5 / 3)
    tilts = sum(math.radians(x.rms) ** 2 for x in setup.telescope.vibrations)
    to_path = spectrum.REFERENCE_WAVELENGTH / (2 * math.pi)
    return math.sqrt(radians * to_path**2 + tilts * (setup.telescope.diameter / 4) ** 2)


def photon_rate(setup: Setup) -> float:
    """Photons per second at the sensor; infinite without noise."""
    area = math.pi / 4 * setup.telescope.diameter**2 * open_fraction(setup)
    return setup.star.zero_point * 10 ** (-0.4 * setup.star.magnitude) * area


def noise_rms(setup: Setup) -> float:
    """The ideal sensor's photon noise [m of path] on one mode in one frame.

    It is β / √photons radians at the sensor's wavelength (Guyon 2005).
    """
    radians = setup.sensor.beta / math.sqrt(photon_rate(setup) / setup.loop.rate)
    return radians * setup.sensor.wavelength / (2 * math.pi)


def sensor_image_is_in_shares(setup: Setup) -> bool:
    """Whether the sensor's image holds shares of the light, for lack of electrons to count."""
    return setup.star.magnitude == -math.inf or setup.among_noiseless


def star_peak(setup: Setup, strehl: float) -> float:
    """The star's peak without a coronagraph, in science photons per second and (λ/D)²."""
    # A peak goes as 1 / λ², and this is its mean over the band.
    flux = (
        photon_rate(setup.first_stage)
        * setup.science.throughput
        / (1 - setup.science.bandwidth**2 / 4)
    )
    return flux * strehl * math.pi / 4 * open_fraction(setup)


def needs_training(setup: Setup) -> bool:
    """Whether the controller is designed from open-loop data."""
    kind, gain = setup.controller.kind, setup.controller.gain
    is_designed = kind in ("predictor", "wiener") or (kind == "integrator" and gain == "optimal")
    return is_designed and setup.controller.file is None


def schedule(setup: Setup) -> Schedule:
    """When an adaptive controller does what. Every span is a whole number of its looks."""
    keys = setup.controller
    memory, interval = frames(setup, keys.memory), frames(setup, keys.update_interval)
    segment = 1 << round(math.log2(max(min(memory / 4, 2048), 4 * (keys.taps or 1), 64)))
    hops = math.ceil(2 * interval / segment)
    hop = CHECK_FRAMES * max(1, round(interval / hops / CHECK_FRAMES))
    return Schedule(segment, hop, hops * hop, memory, transfer.start_frames(lag(setup)))


def strides(setup: Setup) -> dict[str, int]:
    """The streams to record."""
    asked = {name: x for name, x in setup.record if x and name != "average_intensity"}
    exposure = setup.detector.exposure
    return asked if exposure is None else asked | {"counts": frames(setup, exposure)}


def frames_averaged(setup: Setup, stream: str) -> int:
    """How many frames each row of a recorded stream is the mean of."""
    is_averaged = stream == "counts" or (stream == "intensity" and setup.record.average_intensity)
    return strides(setup)[stream] if is_averaged else 1


def overview(setup: Setup) -> dict[str, float]:
    """The figures that `aosim show` adds to the keys."""
    layers, last = setup.atmosphere.layers, setup.last_stage
    second = {
        "second_stage_modes": modes(last),
        "second_stage_photons_per_frame": photon_rate(last) / last.loop.rate,
    }
    return {
        "r0_m": r0(setup),
        "mean_wind_m_s": spectrum.mean_wind([x.weight for x in layers], [x.speed for x in layers]),
        "layers": len(layers),
        "modes": modes(setup),
        "open_fraction": open_fraction(setup),
        "photons_per_frame": photon_rate(setup) / setup.loop.rate,
    } | (second if setup.second_stage else {})
