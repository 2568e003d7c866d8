"""From a case's summed statistics to its result."""

import numpy as np

from aosim.analysis.lifetime import estimate_lifetime
from aosim.control.design import Design
from aosim.errors import Grave, SimulationError, gravest_first
from aosim.model import budget
from aosim.optics.fourier import mode_table
from aosim.results.detection import with_sensitivity
from aosim.results.types import CaseResult
from aosim.scenario import cautions
from aosim.scenario.cases import CaseSpec, case_spec
from aosim.scenario.instrument import Instrument
from aosim.scenario.schema import Case
from aosim.system import convergence, history, preparing, sensors
from aosim.system.observers import Tally
from aosim.system.starlight import starlight


def _designed_stages(instrument: Instrument, design: Design) -> list[budget.DesignedStage]:
    """Each stage with its design and its noise, given the `design` of the last."""
    *earlier, _ = instrument.by_stage()
    designs = [*(preparing.design_controllers([x], 1)[0] for x in earlier), design]
    stages = []
    for each, its_design in zip(instrument.by_stage(), designs, strict=True):
        noise = sensors.modal_noise(each, preparing.calibration_of(each, None, 1))
        stages.append(budget.DesignedStage(each, its_design, noise))
    return stages


def _unsteady_warnings(case: CaseSpec) -> list[str]:
    """A warning of a sky whose trend is in the lifetimes, which no longer record would mend."""
    if not case.instrument.sky.changes_between(case.settle, case.duration):
        return []
    return [
        Grave(
            "atmosphere.changes: the sky changes while it is analysed. That trend counts as a slow "
            "speckle, so the lifetimes and the 5σ limits are not those of any one sky. For those, "
            "run each sky by itself, or let settle cover the change."
        )
    ]


def case_result(case: Case, design: Design | None, tally: Tally) -> CaseResult:
    """A case's maps and spectra, from its statistics over all realizations.

    A user's own controller has no `design`.
    """
    spec = case_spec(case.setup)
    instrument = spec.instrument
    science = instrument.science
    rate = instrument.stage.rate
    runs = tally.intensity.runs
    if not (np.isfinite(tally.intensity.variances).all() and tally.peak > 0):
        raise SimulationError(f"Case {case.name} gave values that are not finite. Check its keys.")

    # On a pupil with no grey pixels, the perfect coronagraph leaves nothing at all on the axis.
    dark_pixels = int(science.coronagraph.blocks_star)
    shape = science.side, science.side
    estimate = estimate_lifetime(tally.intensity, rate, shape, tally.peak / runs, dark_pixels)
    contrast = float(np.median(estimate.mean[instrument.dark_hole()]))

    times = course = None
    if tally.history.size:
        times, light = history.binned(spec, tally.history[0])
        _, peak = history.binned(spec, tally.history[1])
        course = light / peak

    approximations = preparing.approximations(spec, has_users_controller=design is None)
    stages = [] if design is None or instrument.may_learn else _designed_stages(instrument, design)
    if design is None or instrument.stage.controller.may_learn:  # so its filters are not fixed
        design = Design(np.full(instrument.modes, np.nan), np.full((1, instrument.modes), np.nan))
    warnings = (
        *tally.health.warnings(),
        *cautions.case_warnings(spec),
        *convergence.warnings(instrument, estimate.mean, spec.duration),
        *budget.omissions(instrument, contrast),
        *(_unsteady_warnings(spec) or estimate.warnings),
    )
    to_density = 2 / (runs * rate)
    result = CaseResult(
        history_time=times,
        history_contrast=course,
        controllers=tuple(tally.controllers),
        budget=budget.budget(instrument, stages),
        approximations=approximations,
        name=case.name,
        settings=dict(case.settings),
        setup=case.setup,
        strehl=tally.strehl / runs,
        petal_rms=0.0 if len(instrument.pupil.petals()) == 1 else tally.health.petal_rms,
        first_design=stages[0].design if len(stages) > 1 else None,
        warnings=gravest_first(warnings),
        contrast=estimate.mean,
        variance=estimate.variance,
        lifetime=estimate.lifetime,
        lifetime_error=estimate.error,
        lifetime_shortfall=estimate.shortfall,
        frequency=estimate.frequency,
        psd=estimate.psd.astype(np.float32),
        exposure=estimate.exposure,
        variance_of_mean=estimate.variance_of_mean,
        modes=mode_table(instrument.stage.mirror.order),
        gains=design.gains,
        coefficients=design.coefficients,
        start_gains=design.start_gains,
        modal_frequency=np.linspace(0, rate / 2, len(tally.residual_spectrum)),
        open_loop_psd=(tally.open_loop_spectrum * to_density).astype(np.float32),
        residual_psd=(tally.residual_spectrum * to_density).astype(np.float32),
    )
    return with_sensitivity(result, starlight(instrument), is_run=True)
