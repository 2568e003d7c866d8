"""Simulates a scenario from end to end."""

import logging
import os
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from aosim.analysis.lifetime import estimate_lifetime
from aosim.campaign import planning, requests, stages
from aosim.campaign.batch import Execution, run_batch
from aosim.campaign.devices import choose_device
from aosim.campaign.observers import Tally
from aosim.campaign.requests import Progress
from aosim.campaign.training import design_controllers
from aosim.control.design import Design
from aosim.device import Device
from aosim.errors import InputError, SimulationError, warn
from aosim.loop.timing import StageTimes
from aosim.optics.fourier import mode_table
from aosim.optics.mirror import FourierMirror
from aosim.results import folder, saving
from aosim.results.streams import StreamStore
from aosim.results.types import CaseResult, Result
from aosim.scenario import derived
from aosim.scenario.schema import Case, Model, Scenario


def simulate(
    scenario: Scenario,
    out: str | os.PathLike[str] | None = None,
    *,
    device: str = "auto",
    force: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run every case and realization of a scenario from `aosim.load`.

    With `out`, the result and its report are written to that folder; `force` lets them replace a
    finished result. `device` is "auto", "cpu", "gpu" or "gpu:N".
    `threads` defaults to every core. `progress(done, total)` is told of frames,
    first when the set-up is over.
    """
    requests.require_scenario(scenario, "simulate")
    cores = requests.thread_count(threads)
    if any(case.setup.model != Model() for case in scenario.cases):
        warn(f"{scenario.source}: [model] has no effect on a simulation, which runs every mode.")
    if out is None and any(derived.strides(case.setup) for case in scenario.cases):
        raise InputError(f"{scenario.source}: [record] needs a folder to write to. Give out=...")
    target, chosen = None if out is None else Path(out), choose_device(device)
    # Our own threads use the cores, and one BLAS thread makes the basis the same on any count.
    with ExitStack() as stack, threadpool_limits(1, "blas"), chosen.activate():
        if target is not None:
            folder.require_free(target, saving.run_entries(scenario), force)
        planning.require_room(scenario, chosen, target)
        staging = None if target is None else stack.enter_context(folder.staging(target, force))
        logging.getLogger("aosim").info("Device: %s (%s)", chosen.kind, chosen.name)
        result = _run(scenario, chosen, staging, cores, progress)
        if staging is not None:
            saving.save_result(result, staging)
    requests.warn_of_doubts(result)
    return result


def _run(
    scenario: Scenario, device: Device, out: Path | None, threads: int, progress: Progress | None
) -> Result:
    batches = planning.plan(scenario, device)
    total, times = planning.costs(scenario, device).frames, StageTimes()
    try:  # all designs come first, so that an unstable one is refused before any long work
        designs = [design_controllers([case.setup for case in b.cases], threads) for b in batches]
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None

    advance = requests.counter(total, progress)
    on_cpu, results, start = device.kind == "cpu", {}, time.perf_counter()
    for batch, batch_designs in zip(batches, designs, strict=True):
        mirror = stages.build_mirror(device, batch.cases[0].setup)
        if batch is batches[0]:
            start = time.perf_counter()
            advance(0)
        execution = Execution(threads if on_cpu else 1, batch.block_frames, times, advance)
        tallies = _run_realizations(batch, batch_designs, mirror, out, execution)
        del mirror  # before the next one is built
        for case, design in zip(batch.cases, batch_designs, strict=True):
            results[case.name] = _conclude(case, design, tallies.pop(0))
    return Result(
        scenario,
        tuple(results[case.name] for case in scenario.cases),
        method="simulation",
        device=device.kind,
        device_name=device.name,
        frames_per_second=total / (time.perf_counter() - start),
        stage_seconds=dict(times.seconds) if on_cpu else {},  # a GPU's stages only queue work
    )


def _run_realizations(
    batch: planning.Batch,
    designs: Sequence[Design],
    mirror: FourierMirror,
    out: Path | None,
    execution: Execution,
) -> list[Tally]:
    cases, pupil = batch.cases, mirror.grid.pupil
    stores = {
        case.name: StreamStore(out / case.name, case.setup, pupil.mask)
        for case in cases
        if out is not None and derived.strides(case.setup)
    }
    totals: list[Tally] = []
    for numbers in batch.realizations():
        air = stages.build_atmosphere(cases[0].setup, pupil, stages.Stream.TURBULENCE, numbers)
        writers = {name: store.writer(numbers) for name, store in stores.items()}
        tallies = run_batch(cases, designs, mirror, air.render, numbers, writers, execution)
        for total in totals:
            total.merge(tallies.pop(0))
        totals = totals or tallies
    return totals


def _conclude(case: Case, design: Design, tally: Tally) -> CaseResult:
    setup, runs = case.setup, tally.intensity.runs
    rate, side = setup.loop.rate, 2 * derived.reach(setup) + 1
    if not (np.isfinite(tally.intensity.variances).all() and tally.peak > 0):
        raise SimulationError(f"Case {case.name} gave values that are not finite. Check its keys.")
    dark = int(setup.science.coronagraph == "perfect")  # it leaves nothing at all on the axis
    estimate = estimate_lifetime(tally.intensity, rate, (side, side), tally.peak / runs, dark)
    to_density = 2 / (runs * rate)
    return CaseResult(
        name=case.name,
        settings=dict(case.settings),
        setup=setup,
        strehl=tally.strehl / runs,
        warnings=estimate.warnings,
        contrast=estimate.mean,
        variance=estimate.variance,
        lifetime=estimate.lifetime,
        lifetime_error=estimate.error,
        frequency=estimate.frequency,
        psd=estimate.psd.astype(np.float32),
        exposure=estimate.exposure,
        variance_of_mean=estimate.variance_of_mean,
        modes=mode_table(derived.order(setup)),
        gains=design.gains,
        coefficients=design.coefficients,
        modal_frequency=np.linspace(0, rate / 2, len(tally.residual_spectrum)),
        open_loop_psd=(tally.open_loop_spectrum * to_density).astype(np.float32),
        residual_psd=(tally.residual_spectrum * to_density).astype(np.float32),
    )
