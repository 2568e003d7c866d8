"""Builds the controller that a case's keys describe, and designs it from given spectra."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from aosim.control import design, spectra, transfer
from aosim.control.adaptive import AdaptiveController
from aosim.control.filters import ModalFilters
from aosim.control.learner import Learner
from aosim.control.wiener import HIGHEST_RESPONSE, REAL_HIGHEST_RESPONSE, Aim, WienerProblem
from aosim.control.wiener_filters import WienerFilters, paired
from aosim.errors import InputError
from aosim.loop.stages import Controller
from aosim.optics.fourier import mode_table
from aosim.scenario import derived
from aosim.scenario.controller_files import read_controller
from aosim.scenario.schema import Setup
from aosim.support.arrays import Array
from aosim.system.loops import Calibrated
from aosim.system.realizations import Realization


def over_tolerances(setup: Setup, power: Array) -> Array:
    """The spectra of all the controlled frequencies, spread over the winds that a design allows."""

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
    setups: Sequence[Setup],
    designs: Sequence[design.Design],
    calibrated: Calibrated,
    realizations: Sequence[Realization],
) -> Controller:
    """The controller that runs each case's design in those realizations."""
    mirror, first, runs = calibrated.mirror, setups[0], len(realizations)
    unseen = calibrated.sensor.unseen if calibrated.sensor else None
    if designs[0].is_wiener:
        return WienerFilters(mirror, designs, runs, unseen)
    modal = ModalFilters(mirror.grid.device, designs, runs, derived.lag(first))
    if first.controller.kind != "adaptive":
        return modal

    schedule, taps, learners = derived.schedule(first), first.controller.taps or 1, []
    for setup, own in itertools.product(setups, (x.setup for x in realizations)):
        level = photon_level(
            setup if len(setups) > 1 else own.model_copy(update={"controller": setup.controller})
        )
        sizes = len(mirror.grid.modes) // 2, taps, derived.lag(own)
        learners.append(Learner(*sizes, schedule, level and level * setup.loop.rate))
    is_exact = not (calibrated.sensor or mirror.is_limited) and all(
        x.sensor.gain == 1 and not derived.is_misregistered(x) for x, _ in realizations
    )
    return AdaptiveController(mirror, modal, learners, taps, schedule, is_exact, unseen)


def safe_gain(setup: Setup) -> float:
    """An integrator's gain for any sky: 0.4 at the paper's delay, and less at a longer."""
    return min(0.4, round(transfer.integrator_gain_limit(derived.lag(setup)) / 2, 3))


def wiener_design(
    setup: Setup, power: Array, noise: Array | float, aim: Aim | None = None
) -> design.Design:
    """A case's Wiener controller, for two-sided variances [m²] and each frequency's noise."""
    assert setup.controller.taps is not None
    level, highest = (
        photon_level(setup),
        HIGHEST_RESPONSE if derived.is_ideal(setup) else REAL_HIGHEST_RESPONSE,
    )
    problem = WienerProblem(power.shape[1], derived.lag(setup), setup.controller.taps, highest)
    return paired(
        problem.design(power, noise, level and level * setup.loop.rate / power.shape[1], aim)
    )


def given_design(setup: Setup) -> design.Design:
    """The design of a controller that needs no training."""
    controller = setup.controller
    if controller.file is not None:
        return read_controller(controller.file).design
    if controller.kind == "adaptive":  # its integrator, which knows nothing of the sky
        gain = controller.gain if controller.gain != "optimal" else safe_gain(setup)
        return design.constant_integrator(derived.modes(setup), gain)._replace(
            start_gains=np.full(derived.modes(setup), gain)
        )
    gain = 0.0 if controller.kind == "open" else float(controller.gain)
    return design.constant_integrator(derived.modes(setup), gain, controller.leak)


def design_from(
    setup: Setup, power: Array, noise: float | None = None, margin: float = design.GAIN_MARGIN
) -> design.Design:
    """A case's integrator or predictor, for each mode's one-sided open-loop variances in m².
    The `noise` variance is the ideal sensor's unless it is given.
    """
    controller, delay = setup.controller, derived.lag(setup)
    noise = derived.noise_rms(setup) ** 2 if noise is None else noise
    if controller.kind == "integrator":
        return design.design_integrator(power, noise, delay, margin)
    assert controller.taps is not None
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
