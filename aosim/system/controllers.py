"""Builds the controller that a case's keys describe, and designs it from given spectra."""

import math
from collections.abc import Sequence

import numpy as np

from aosim.arrays import Array
from aosim.control import design, transfer
from aosim.control.filters import ModalFilters
from aosim.control.wiener import design_wiener
from aosim.control.wiener_filters import WienerFilters
from aosim.errors import InputError
from aosim.loop.delay import Delay
from aosim.loop.stages import Controller
from aosim.optics.fourier import mode_table
from aosim.optics.mirrors.fourier_mirror import FourierMirror
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.scenario import derived
from aosim.scenario.controller_files import read_controller
from aosim.scenario.schema import Setup


def over_tolerances(setup: Setup, power: Array) -> Array:
    """The spectra of all the controlled frequencies, spread over the winds that a design allows."""
    from aosim.control import spectra

    controller, frequencies = setup.controller, mode_table(derived.order(setup))[::2, :2]
    return spectra.over_winds(
        power, frequencies, controller.speed_tolerance, controller.direction_tolerance
    )


def photon_level(setup: Setup) -> float | None:
    """What the science camera's noise adds to ∫ S² df for each unit of ∫ S df, in m²/Hz."""
    if setup.controller.objective == "contrast":
        return None
    to_path = (setup.science.wavelength / (2 * math.pi)) ** 2
    return setup.controller.photon_noise * to_path / derived.star_peak(setup, strehl=1)


def build_controller(
    designs: Sequence[design.Design], mirror: DeformableMirror, realizations: int, delay: Delay
) -> Controller:
    """The controller that runs each case's design in that many realizations."""
    if designs[0].is_wiener:
        assert isinstance(mirror, FourierMirror)
        return WienerFilters(mirror, designs, realizations)
    return ModalFilters(mirror.grid.device, designs, realizations, delay)


def given_design(setup: Setup) -> design.Design:
    """The design of a controller that needs no training."""
    controller = setup.controller
    if controller.file is not None:
        return read_controller(controller.file).design
    gain = 0.0 if controller.kind == "open" else float(controller.gain)
    return design.constant_integrator(derived.modes(setup), gain, controller.leak)


def design_from(
    setup: Setup, power: Array, noise: float | None = None, margin: float = design.GAIN_MARGIN
) -> design.Design:
    """A case's controller for open-loop variances in m².

    `power` is one-sided for each mode, or for the Wiener controller two-sided for each frequency.
    The `noise` variance is the ideal sensor's unless it is given.
    """
    controller, delay = setup.controller, derived.lag(setup)
    noise = derived.noise_rms(setup) ** 2 if noise is None else noise
    if controller.kind == "integrator":
        return design.design_integrator(power, noise, delay, margin)
    assert controller.taps is not None
    if controller.kind == "wiener":
        level = photon_level(setup)
        level = level and level * setup.loop.rate / power.shape[1]
        filters = design_wiener(power, noise, delay, controller.taps, level)
        pairs = np.stack([filters.conj(), filters], axis=1).reshape(-1, controller.taps)
        return design.Design(np.ones(len(pairs)), pairs.T)
    gain = None if controller.gain == "optimal" else controller.gain
    result = design.design_predictor(power, noise, delay, controller.taps, gain, margin)
    if unstable := int(np.isnan(result.gains).sum()):
        raise InputError(
            f"controller.gain: {controller.gain} makes the predictor unstable in at least "
            f'{unstable} of its modes. Lower it, or use "optimal".'
        )
    return result


def require_stable(setup: Setup, result: design.Design) -> None:
    """A design is stable where it was made, but may not be with another sensor gain or delay."""
    gain, delay = setup.sensor.gain, derived.lag(setup)
    if gain == 1 and setup.controller.file is None:
        return
    if unstable := int(transfer.unstable(result.gains, result.coefficients.T, delay, gain).sum()):
        key, cure = "sensor.gain", "Bring it nearer to 1."
        if gain == 1:
            key, cure = "controller.file", "Use the loop.delay that it was designed for."
        raise InputError(f"{key}: makes the loop unstable in at least {unstable} modes. {cure}")
