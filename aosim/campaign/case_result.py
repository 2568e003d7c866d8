"""From a case's summed statistics to its result."""

import numpy as np

from aosim.analysis.lifetime import estimate_lifetime
from aosim.control.design import Design
from aosim.errors import SimulationError
from aosim.model import budget
from aosim.optics.fourier import mode_table
from aosim.results.halves import with_halves
from aosim.results.types import CaseResult
from aosim.scenario import band, derived, kinds, pupils, revisions, sky
from aosim.scenario.schema import Case, Setup
from aosim.system import convergence, history, preparing, sensors
from aosim.system.observers import Tally


def _stage(setup: Setup, design: Design) -> budget.Stage:
    calibration = preparing.calibration_of(setup, None, 1)
    return budget.Stage(setup, design, sensors.modal_noise(setup, calibration))


def case_result(case: Case, design: Design | None, tally: Tally) -> CaseResult:
    """A case's maps and spectra, from its statistics over all realizations.

    A user's own controller has no `design`.
    """
    setup, runs = case.stage, tally.intensity.runs
    rate, side = setup.loop.rate, 2 * derived.reach(setup) + 1
    if not (np.isfinite(tally.intensity.variances).all() and tally.peak > 0):
        raise SimulationError(f"Case {case.name} gave values that are not finite. Check its keys.")
    # On a pupil with no grey pixels, the perfect coronagraph leaves nothing at all on the axis.
    dark = int(kinds.coronagraph(setup).blocks_star)
    estimate = estimate_lifetime(tally.intensity, rate, (side, side), tally.peak / runs, dark)
    to_density, modes = 2 / (runs * rate), derived.modes(setup)
    design = None if setup.controller.kind == "adaptive" else design  # its filters keep changing
    times = course = None
    if tally.history.size and tally.history[1].all():  # a resumed older run has gaps
        (times, light), (_, peak) = (history.binned(setup, x) for x in tally.history)
        course = light / peak
    stages = [] if design is None or history.may_learn(setup) else [_stage(setup, design)]
    if stages and (first := setup.upstream) is not None:
        stages.insert(0, _stage(first, preparing.design_controllers([first], 1)[0]))
    contrast = float(np.median(estimate.mean[derived.dark_hole(setup)]))
    result = CaseResult(
        history_time=times,
        history_contrast=course,
        controllers=tuple(tally.controllers),
        budget=budget.budget(setup, stages),
        name=case.name,
        settings=dict(case.settings),
        setup=case.setup,
        strehl=tally.strehl / runs,
        petal_rms=0.0 if len(pupils.petals(setup)) == 1 else tally.health.petal_rms,
        warnings=(
            *tally.health.doubts(),
            *convergence.doubts(setup, estimate.mean),
            *revisions.doubts(setup),
            *sky.doubts(setup),
            *band.doubts(setup),
            *budget.omissions(setup, contrast),
            *estimate.warnings,
        ),
        contrast=estimate.mean,
        variance=estimate.variance,
        lifetime=estimate.lifetime,
        lifetime_error=estimate.error,
        frequency=estimate.frequency,
        psd=estimate.psd.astype(np.float32),
        exposure=estimate.exposure,
        variance_of_mean=estimate.variance_of_mean,
        modes=mode_table(derived.order(setup)),
        gains=np.full(modes, np.nan) if design is None else design.gains,
        coefficients=np.full((1, modes), np.nan) if design is None else design.coefficients,
        start_gains=None if design is None else design.start_gains,
        modal_frequency=np.linspace(0, rate / 2, len(tally.residual_spectrum)),
        open_loop_psd=(tally.open_loop_spectrum * to_density).astype(np.float32),
        residual_psd=(tally.residual_spectrum * to_density).astype(np.float32),
    )
    return with_halves(result)
