"""A case's contrast budget from the quick form of the model, and what its keys leave out."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aosim.atmosphere.flow import Wind
from aosim.control.design import Design
from aosim.control.transfer import Responses
from aosim.model.quick_halo import Halo
from aosim.model.views import View
from aosim.optics.fourier import mode_table
from aosim.scenario import derived, kinds, pupils, sky
from aosim.scenario.schema import Setup
from aosim.support.arrays import Array

_WORTH_A_WARNING = 0.5  # of a case's contrast
#: Equally weighted nodes that give the mean of a cubic over a band, in shares of its width.
_BAND_NODES = np.array([-1, 0, 1]) / math.sqrt(8)
#: The terms that are off unless they are asked for, and their keys in [atmosphere].
_SWITCHES = {"scintillation": "scintillation", "colour": "dispersion"}


class Stage(NamedTuple):
    """One loop: its keys, its controller, and its sensor's noise [m²] on each mode in a frame."""

    setup: Setup
    design: Design
    noise: Array


def sensor_view(setup: Setup, sensing: Setup) -> View:
    """The model's view for the sensor of `sensing`, under the sky of `setup`."""
    return View((sky.beam(setup, sky.sensor_views(sensing)[0]),))


def camera_view(setup: Setup) -> View:
    """The model's view for a case's camera."""
    science = setup.science
    colours = dict.fromkeys((science.wavelength * (1 + science.bandwidth * _BAND_NODES)).tolist())
    beams = tuple(dict.fromkeys(sky.beam(setup, sky.View(x, (0, 0))) for x in colours))
    return View(beams, beams != View().beams)


def _halo(setup: Setup) -> Halo:
    obscuration = math.sqrt(min(0.9, max(0, 1 - pupils.open_fraction(setup))))
    sizes = setup.telescope.diameter, obscuration, setup.atmosphere.outer_scale
    return Halo(derived.hole_order(setup), *sizes, setup.science.wavelength)


def _alone(setup: Setup, halo: Halo, key: str | None) -> Array:
    """The contrast left by one of `_SWITCHES` alone, or else by the guide star's offset."""
    switches = {name: name == key for name in _SWITCHES.values()}
    sensor = setup.sensor.model_copy(update={"offset": (0.0, 0.0)} if key else {})
    air = setup.atmosphere.model_copy(update=switches)
    alone = setup.model_copy(update={"atmosphere": air, "sensor": sensor, "upstream": None})
    return halo.unsensed(sky.winds(alone), camera_view(alone), sensor_view(alone, alone))


def _filters(stage: Stage, m: Array, n: Array) -> tuple[Array, Array, Array]:
    """The gains, filters [wave, tap] and noise of the modes that control these frequencies.

    Karhunen-Loève modes have no one frequency, so they are counted outwards, by the area.
    """
    (setup, design, noise), order = stage, derived.order(stage.setup)
    rank = (np.pi**2 / 4 * pupils.open_fraction(setup) * (m**2 + n**2)).astype(int)
    index, is_controlled = np.minimum(rank, len(noise) - 1), rank < len(noise)
    noise = noise[index]
    if design.is_wiener or kinds.mirror(setup).has_fourier_modes:
        table, (own_m, own_n, p) = np.zeros((2 * order + 1,) * 2, int), mode_table(order).T
        table[p * own_n, p * own_m] = np.arange(len(p))
        index = table[
            n.round().clip(-order, order).astype(int), m.round().clip(-order, order).astype(int)
        ]
        is_controlled |= kinds.mirror(setup).has_fourier_modes
        is_controlled &= np.maximum(abs(m), abs(n)) < order + 0.5
    return design.gains[index] * is_controlled, design.coefficients.T[index], noise


def _transfer(stage: Stage, m: Array, n: Array, hertz: Array) -> tuple[Array, Array]:
    """The error and noise transfer functions [wave, frequency] at these frequencies [Hz]."""
    setup, (gains, filters, _) = stage.setup, _filters(stage, m, n)
    loop = Responses(hertz / setup.loop.rate, derived.lag(setup), filters.shape[1])
    return loop.closed_loop(gains, filters, setup.sensor.gain)


def _lag(stages: Sequence[Stage], wind: Wind, along_x: Array, along_y: Array) -> Array:
    """The share of each wave's power that the loops leave."""
    along_x, along_y = np.broadcast_arrays(along_x, along_y)
    m, n = (x.ravel() * stages[0].setup.telescope.diameter for x in (along_x, along_y))
    turn = math.radians(wind.direction)
    hertz = -wind.speed * (along_x * math.cos(turn) + along_y * math.sin(turn)).reshape(-1, 1)
    if wind.decorrelation_time < math.inf:  # two nodes of the Gaussian that boiling spreads it by
        hertz = hertz + np.array([-1, 1]) / (math.sqrt(2) * math.pi * wind.decorrelation_time)
    left = abs(_transfer(stages[0], m, n, hertz)[0]) ** 2
    for first, second in itertools.pairwise(stages):
        rates, error = (
            (first.setup.loop.rate, second.setup.loop.rate),
            _transfer(first, m, n, hertz)[0],
        )
        held = (np.sinc(hertz / rates[0]) / np.sinc(hertz / rates[1])) ** 2
        own, copied = (abs(_transfer(second, m, n, hertz + x)[0]) ** 2 for x in (0, rates[0]))
        left = (
            abs(1 - held * (1 - error)) ** 2 * own
            + abs(1 - error) ** 2 * held * (1 - held) * copied
        )
    return left.mean(axis=1).reshape(along_x.shape)


def _noise(stages: Sequence[Stage], halo: Halo) -> Array:
    n, m = np.indices(halo.star.shape).reshape(2, -1) - len(halo.star) // 2.0
    total = np.zeros(len(m))
    cycles = (np.arange(-256, 256).reshape(8, -1) + 0.5) / 512  # in parts, to save memory
    for (index, stage), some in itertools.product(enumerate(stages), cycles):
        hertz = some * stage.setup.loop.rate
        passed = abs(_transfer(stage, m, n, hertz)[1]) ** 2
        for later in stages[index + 1 :]:
            passed *= abs(_transfer(later, m, n, hertz)[0]) ** 2
        total += _filters(stage, m, n)[2] * passed.sum(axis=1) / cycles.size
    return halo.scale * total.reshape(halo.star.shape) * (1 - halo.star**2)


def budget(setup: Setup, stages: Sequence[Stage]) -> dict[str, list[float]]:
    """The mean contrast of each term in rings, at the `separation` [λ/D] of each.

    The `stages` are in the light's order. Without any, as under a user's own controller, there is
    no lag and no noise.
    """
    halo, maps = _halo(setup), {}
    if stages:
        maps["lag"] = halo.imaged(sky.winds(setup), functools.partial(_lag, stages))
        maps["noise"] = _noise(stages, halo)
    for name, key in _SWITCHES.items():
        maps[name] = _alone(setup, halo, key) if getattr(setup.atmosphere, key) else 0 * halo.star
    if any(setup.sensor.offset):
        maps["anisoplanatism"] = _alone(setup, halo, None)
    order = len(halo.star) // 2
    rings, radii = np.hypot(*(np.indices(halo.star.shape) - order)).round(), range(1, order + 1)
    means = {
        name: [float(x[rings == radius].mean()) for radius in radii] for name, x in maps.items()
    }
    return {"separation": list(map(float, radii))} | means


def omissions(setup: Setup, contrast: float) -> Iterator[str]:
    """A warning for each term that is off, and would add much to this median `contrast`."""
    halo = _halo(setup)
    for key in (x for x in _SWITCHES.values() if not getattr(setup.atmosphere, x)):
        added = float(np.median(_alone(setup, halo, key)))
        if added > _WORTH_A_WARNING * contrast > 0:
            yield (
                f"The air's {key} is left out, and would add about {added:.1e} to the median "
                f"contrast of {contrast:.1e}, in speckles that live long. For the real sky, set "
                f"atmosphere.{key} = true."
            )
