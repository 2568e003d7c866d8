"""The residual that a loop's design expects, roughly, against which its lock is judged."""

import numpy as np

from aosim.atmosphere.spectrum import path_spectrum
from aosim.control import transfer
from aosim.control.design import Design
from aosim.scenario.instrument import Instrument
from aosim.support.arrays import Array

_RINGS = 48  # of spatial frequency
_ANGLES = (np.arange(8) + 0.5) * np.pi / 16  # from the wind


def _integrator_gains(instrument: Instrument, design: Design | None) -> Array:
    """The gains [mode] of the design, or of an integrator that it should do no worse than."""
    if design is not None and design.start_gains is not None:
        return design.start_gains
    if (
        design is not None
        and len(design.coefficients) == 1
        and len(design.gains) == instrument.modes
    ):
        return design.gains.real
    return np.full(instrument.modes, transfer.safe_gain(instrument.stage.lag))


def lag_variance(instrument: Instrument, design: Design | None) -> float:
    """The variance [m²] that the last loop's lag leaves in its modes, under the harshest sky.

    It is ∫ Φ(k) |ETF(k·V)|² d²k, with the modes counted outwards by the area that they cover.
    """
    stage = instrument.stage
    sky = instrument.sky.at_its_worst()
    gains = _integrator_gains(instrument, design)
    edges = np.geomspace(0.3, 2 / np.pi * np.sqrt(len(gains) + 2), _RINGS + 1)  # cycles per pupil
    radii = np.sqrt(edges[1:] * edges[:-1])
    ring_gains = gains[np.minimum((np.pi / 2 * radii) ** 2, len(gains) - 1).astype(int)]

    def left(hertz: Array, gains: Array) -> Array:
        responses = transfer.Responses(hertz / stage.rate + 1e-9, stage.lag, 1)
        error, _ = responses.closed_loop(gains, np.ones((len(gains), 1)))
        return (abs(error) ** 2).mean(axis=1)

    frequencies = radii / instrument.diameter
    areas = np.pi * np.diff(edges**2) / instrument.diameter**2
    power = path_spectrum(frequencies, sky.outer_scale) * areas
    variance = 0.0
    for layer in sky.layers:
        hertz = np.outer(frequencies * layer.speed, np.cos(_ANGLES))
        hertz = np.hypot(hertz, 0.225 / layer.decorrelation_time)  # the rms of its boiling
        variance += layer.r0 ** (-5 / 3) * power @ left(hertz, ring_gains)
    for line in sky.vibrations:
        tilt = line.rms * instrument.diameter / 4
        variance += tilt**2 * left(np.array([[line.frequency]]), gains[:1])[0]
    return float(variance)
