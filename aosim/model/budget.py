"""A case's contrast budget from the quick form of the model, and what its keys leave out."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aosim.atmosphere.flow import Wind
from aosim.atmosphere.sky import Sightline
from aosim.control.design import Design
from aosim.model.quick_halo import QuickHalo
from aosim.model.views import View
from aosim.optics.fourier import mode_table
from aosim.scenario.instrument import Instrument
from aosim.scenario.science_arm import ScienceArm
from aosim.support.arrays import Array

_WORTH_A_WARNING = 0.5  # of a case's contrast
#: Equally weighted nodes that give the mean of a cubic over a band, in shares of its width.
_BAND_NODES = np.array([-1, 0, 1]) / math.sqrt(8)
#: The terms that are off unless they are asked for, and their keys in [atmosphere].
_SWITCHES = {"scintillation": "scintillation", "colour": "dispersion"}


class DesignedStage(NamedTuple):
    """The last stage of an `instrument`, its `design` and its sensor's `noise` [mode] in m²."""

    instrument: Instrument
    design: Design
    noise: Array

    @property
    def rate(self) -> float:
        """Its frames per second."""
        return self.instrument.stage.rate


def sensor_view(instrument: Instrument) -> View:
    """How an instrument's last sensor sees the layers, in the model."""
    return View((instrument.beam(instrument.sensor_sightlines()[0]),))


def camera_view(instrument: Instrument) -> View:
    """How an instrument's camera sees the layers, in the model."""
    science = instrument.science
    wavelengths = science.wavelength * (1 + science.bandwidth * _BAND_NODES)
    beams = tuple(dict.fromkeys(instrument.beam(Sightline(x)) for x in wavelengths.tolist()))
    return View(beams, beams != View().beams)


def _halo(instrument: Instrument) -> QuickHalo:
    return QuickHalo(
        instrument.hole_order,
        instrument.diameter,
        instrument.pupil.equivalent_obscuration(),
        instrument.sky.outer_scale,
        instrument.science.wavelength,
    )


_halo_throughput = functools.lru_cache(maxsize=4)(ScienceArm.halo_throughput)


def _passed(instrument: Instrument) -> Array:
    """The share [n, m] of the speckles that the stop and any apodizer pass, at whole λ/D."""
    science = dataclasses.replace(instrument.science, radius=instrument.hole_order, sampling=1)
    return _halo_throughput(science, instrument.pupil)


def _alone(instrument: Instrument, halo: QuickHalo, key: str | None) -> Array:
    """The contrast [n, m] left by one of `_SWITCHES` alone, or else by the guide star's offset."""
    stage = instrument.stage
    if key is not None:
        on_axis = dataclasses.replace(stage.sensor, offset=(0.0, 0.0))
        stage = dataclasses.replace(stage, sensor=on_axis)
    sky = dataclasses.replace(
        instrument.sky, scintillation=key == "scintillation", dispersion=key == "dispersion"
    )
    alone = dataclasses.replace(instrument, sky=sky, stages=(stage,))
    return halo.unsensed(alone.layers(), camera_view(alone), sensor_view(alone))


def _filters(stage: DesignedStage, m: Array, n: Array) -> tuple[Array, Array, Array]:
    """The gains, filters [wave, tap] and noise of the modes that control the frequencies (m, n).

    Karhunen-Loève modes have no one frequency, so they are counted outwards, by the area.
    """
    instrument, design, noise = stage
    mirror = instrument.stage.mirror
    rank = (np.pi**2 / 4 * instrument.pupil.open_fraction() * (m**2 + n**2)).astype(int)
    index = np.minimum(rank, len(noise) - 1)
    is_controlled = rank < len(noise)
    noise = noise[index]

    if instrument.stage.controller.filters_waves or mirror.has_fourier_modes:
        order = mirror.order
        mode_m, mode_n, parity = mode_table(order).T
        table = np.zeros((2 * order + 1, 2 * order + 1), int)
        table[parity * mode_n, parity * mode_m] = np.arange(len(parity))
        row, column = (x.round().clip(-order, order).astype(int) for x in (n, m))
        index = table[row, column]
        is_controlled |= mirror.has_fourier_modes
        is_controlled &= np.maximum(abs(m), abs(n)) < order + 0.5
    return design.gains[index] * is_controlled, design.coefficients.T[index], noise


def _transfer(designed: DesignedStage, m: Array, n: Array, hertz: Array) -> tuple[Array, Array]:
    """The error and noise transfer functions [wave, frequency] at these frequencies [Hz]."""
    stage = designed.instrument.stage
    gains, filters, _ = _filters(designed, m, n)
    responses = stage.controller.responses(hertz / stage.rate, stage.lag, filters.shape[1])
    return responses.closed_loop(gains, filters, stage.sensor.gain)


def _lag(stages: Sequence[DesignedStage], wind: Wind, along_x: Array, along_y: Array) -> Array:
    """The share of the power that the loops leave, in waves of these frequencies [1/m]."""
    along_x, along_y = np.broadcast_arrays(along_x, along_y)
    diameter = stages[0].instrument.diameter
    m = along_x.ravel() * diameter
    n = along_y.ravel() * diameter
    turn = math.radians(wind.direction)
    hertz = -wind.speed * (along_x * math.cos(turn) + along_y * math.sin(turn)).reshape(-1, 1)
    if wind.decorrelation_time < math.inf:  # two nodes of the Gaussian that boiling spreads it by
        hertz = hertz + np.array([-1, 1]) / (math.sqrt(2) * math.pi * wind.decorrelation_time)

    left = abs(_transfer(stages[0], m, n, hertz)[0]) ** 2
    for first, second in itertools.pairwise(stages):
        # The first mirror holds each shape, which makes a copy of the wave at its own rate.
        error = _transfer(first, m, n, hertz)[0]
        held = (np.sinc(hertz / first.rate) / np.sinc(hertz / second.rate)) ** 2
        of_wave = abs(_transfer(second, m, n, hertz)[0]) ** 2
        of_copy = abs(_transfer(second, m, n, hertz + first.rate)[0]) ** 2
        left = abs(1 - held * (1 - error)) ** 2 * of_wave
        left += abs(1 - error) ** 2 * held * (1 - held) * of_copy
    return left.mean(axis=1).reshape(along_x.shape)


def _noise(stages: Sequence[DesignedStage], halo: QuickHalo) -> Array:
    """The contrast [n, m] that the sensors' noise leaves."""
    n, m = np.indices(halo.star.shape).reshape(2, -1) - len(halo.star) // 2.0
    total = np.zeros(len(m))
    cycles = (np.arange(-256, 256).reshape(8, -1) + 0.5) / 512  # in parts, to save memory
    for (index, stage), some in itertools.product(enumerate(stages), cycles):
        hertz = some * stage.rate
        passed = abs(_transfer(stage, m, n, hertz)[1]) ** 2
        for later in stages[index + 1 :]:
            passed *= abs(_transfer(later, m, n, hertz)[0]) ** 2
        total += _filters(stage, m, n)[2] * passed.sum(axis=1) / cycles.size
    return halo.scale * total.reshape(halo.star.shape) * (1 - halo.star**2)


def budget(instrument: Instrument, stages: Sequence[DesignedStage]) -> dict[str, list[float]]:
    """The mean contrast of each term in rings, at the "separation" [λ/D] of each.

    The `stages` are in the light's order. Without any, as under a user's own controller, there is
    no lag and no noise.
    """
    halo = _halo(instrument)
    maps = {}
    if stages:
        maps["lag"] = halo.imaged(instrument.layers(), functools.partial(_lag, stages))
        maps["noise"] = _noise(stages, halo)
    for name, key in _SWITCHES.items():
        is_on = getattr(instrument.sky, key)
        maps[name] = _alone(instrument, halo, key) if is_on else 0 * halo.star
    if any(instrument.stage.sensor.offset):
        maps["anisoplanatism"] = _alone(instrument, halo, None)

    passed = _passed(instrument)
    order = instrument.hole_order
    rings = np.hypot(*(np.indices(halo.star.shape) - order)).round()
    radii = range(1, order + 1)
    terms = {"separation": list(map(float, radii))}
    for name, values in maps.items():
        terms[name] = [float((passed * values)[rings == radius].mean()) for radius in radii]
    return terms


def omissions(instrument: Instrument, contrast: float) -> Iterator[str]:
    """A warning for each term that is off, and would add much to this median `contrast`."""
    halo = _halo(instrument)
    for key in _SWITCHES.values():
        if getattr(instrument.sky, key):
            continue
        added = float(np.median(_passed(instrument) * _alone(instrument, halo, key)))
        if added > _WORTH_A_WARNING * contrast > 0:
            yield (
                f"The air's {key} is left out, and would add about {added:.1e} to the median "
                f"contrast of {contrast:.1e}, in speckles that live long. For the real sky, set "
                f"atmosphere.{key} = true."
            )
