"""Simulates a scenario from end to end."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from aosim import machine
from aosim.analysis.lifetime import estimate_lifetime
from aosim.campaign import planning, stages
from aosim.campaign.batch import Execution, run_realization
from aosim.campaign.observers import Tally
from aosim.campaign.training import design_controllers
from aosim.control.design import Design
from aosim.errors import InputError, SimulationError, warn
from aosim.loop.timing import StageTimes
from aosim.optics.fourier import mode_table
from aosim.results import folder, saving
from aosim.results.streams import StreamStore
from aosim.results.types import CaseResult, Result
from aosim.scenario import derived
from aosim.scenario.schema import Case, Scenario

Progress = Callable[[int, int], None]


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
    finished result. `threads` defaults to every core. `progress(done, total)` is told of frames,
    first when the set-up is over.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"simulate needs a loaded scenario: use aosim.load({scenario!r}).")
    if device.lower() not in ("auto", "cpu"):
        raise InputError(f"device: {device!r} is not available. This aosim runs on cpu or auto.")
    if threads is not None and threads < 1:
        raise InputError(f"threads: {threads} is too few. Give 1 or more.")
    if out is None and any(derived.strides(case.setup) for case in scenario.cases):
        raise InputError(f"{scenario.source}: [record] needs a folder to write to. Give out=...")
    target = None if out is None else Path(out)
    # Our own threads use the cores, and one BLAS thread makes the basis the same on any count.
    with ExitStack() as stack, threadpool_limits(1, "blas"):
        if target is not None:
            folder.require_free(target, saving.run_entries(scenario), force)
        planning.require_room(scenario, target)
        staging = None if target is None else stack.enter_context(folder.staging(target, force))
        result = _run(scenario, staging, threads or machine.cores(), progress)
        if staging is not None:
            saving.save_result(result, staging)
    for case in result.cases:
        for doubt in case.warnings:
            warn(f"{case.name}: {doubt}")
    return result


def _run(scenario: Scenario, out: Path | None, threads: int, progress: Progress | None) -> Result:
    batches = planning.batches(scenario.cases)
    designs = [_design(scenario, batch, threads) for batch in batches]  # all faults before any run
    total, done, times = planning.costs(scenario).frames, 0, StageTimes()

    def advance(frames: int) -> None:
        nonlocal done
        done += frames
        if progress is not None:
            progress(done, total)

    start = time.perf_counter()
    advance(0)
    results = {}
    for batch, batch_designs in zip(batches, designs, strict=True):
        execution = Execution(threads, planning.block_frames(batch[0].setup), times, advance)
        tallies = _run_batch(batch, batch_designs, out, execution)
        for case, design in zip(batch, batch_designs, strict=True):
            results[case.name] = _conclude(case, design, tallies.pop(0))
    return Result(
        scenario,
        tuple(results[case.name] for case in scenario.cases),
        device="cpu",
        frames_per_second=total / (time.perf_counter() - start),
        stage_seconds=dict(times.seconds),
    )


def _design(scenario: Scenario, batch: Sequence[Case], threads: int) -> list[Design]:
    setups = [case.setup for case in batch]
    try:
        return design_controllers(setups, stages.build_mirror(setups[0]), threads)
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None


def _run_batch(
    cases: Sequence[Case], designs: Sequence[Design], out: Path | None, execution: Execution
) -> list[Tally]:
    first = cases[0].setup
    mirror = stages.build_mirror(first)
    pupil = mirror.grid.pupil
    stores = [
        StreamStore(out / case.name, case.setup, pupil.mask)
        if out is not None and derived.strides(case.setup)
        else None
        for case in cases
    ]
    totals: list[Tally] = []
    for number in range(first.realizations):
        air = stages.build_atmosphere(first, pupil, stages.Stream.TURBULENCE, number)
        writers = [store.writer(number) if store else None for store in stores]
        tallies = run_realization(cases, designs, mirror, air.render, number, writers, execution)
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
        modal_frequency=np.linspace(0, rate / 2, len(tally.residual_spectrum)),
        open_loop_psd=(tally.open_loop_spectrum * to_density).astype(np.float32),
        residual_psd=(tally.residual_spectrum * to_density).astype(np.float32),
    )
