"""The error budgets of the real instruments, and speckle pinning by a static aberration."""

import itertools
import math
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray

import aosim
from aosim.analysis.spectra import hann
from aosim.control.transfer import Responses
from aosim.results import plots
from aosim.scenario.cases import case_spec, instrument_of
from aosim.sensitivity import Halo
from aosim.support.cores import Cores
from aosim.system import calibrating, open_loop, preparing, sensors
from validation import published


def shared_variance(case: aosim.CaseResult, segments: list[calibrating.OpenLoopSegment]) -> float:
    """Twice the covariance [m²] of the lag error and the aliasing, which come from one sky."""
    length = len(segments[0].modes) - 1
    # The modes' steps have a spectrum flat enough for short windows. It is taken between the bins,
    # so that no frequency is 0.
    frequency = np.fft.fftfreq(length) + 0.25 / length
    times = np.arange(length)
    transform = hann(length)[:, None] * np.exp(-2j * np.pi * np.outer(times, frequency))
    cross = sum(
        (np.diff(x.modes, axis=0).T @ transform) * (x.aliased[1:].T @ transform).conj()
        for x in segments
    )
    loop = Responses(frequency, instrument_of(case.setup).stage.lag, len(case.coefficients))
    error, _ = loop.closed_loop(case.gains, case.coefficients.T)
    cross *= error / (1 - np.exp(-2j * np.pi * frequency)) * (error - 1).conj()
    return 2 * cross.real.sum() / (length * len(segments))


def error_budget(case: aosim.CaseResult, segments: int = 24) -> dict[str, float]:
    """Variances [m²] that are worked out with the last loop open, from its controller alone."""
    setup = case.setup
    instrument = instrument_of(setup)
    sky = preparing.training_sky(instrument, 2)
    calibration = preparing.calibration_of(instrument, None, 2)
    turbulence = open_loop.modal_power(instrument, sky, instrument.stage.frames(2), Cores(2))
    sampled = list(calibrating.open_loop_segments(instrument, sky, calibration, segments, 2))
    fitting = np.mean([x.fitting for x in sampled])
    aliased = calibrating.aliased_power(sampled)

    def responses(power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        frequency = np.linspace(0, 0.5, power.shape[1])
        loop = Responses(frequency, instrument.stage.lag, len(case.coefficients))
        return loop.closed_loop(case.gains, case.coefficients.T)

    error, noise = responses(turbulence)
    white = sensors.modal_noise(instrument, calibration)
    rings = {name: np.array(x) for name, x in case.budget.items()}
    # The halo's sum over pixels of one λ/D is its variance in rad², times the Airy pattern's area.
    unsensed = (
        2 * np.pi * rings["separation"] @ (rings["scintillation"] + rings["colour"]) * np.pi / 4
    )
    return {
        "Fitting": fitting + instrument.unresolved_variance()[0],
        "Lag": (turbulence * abs(error) ** 2).sum(),
        "Aliasing": (aliased * abs(1 - responses(aliased)[0]) ** 2).sum()
        + shared_variance(case, sampled),
        "Noise": white @ (abs(noise) ** 2).mean(axis=1),
        "Sky": unsensed * (setup.science.wavelength / (2 * np.pi)) ** 2,
        "Static": setup.aberrations.static**2,
    }


def at_separation(case: aosim.CaseResult, separation: int) -> tuple[float, float, float]:
    """The median contrast, lifetime [ms] and time to a detection [h] in one ring."""
    rings = [plots.ring_medians(case, x) for x in (case.contrast, 1e3 * case.lifetime)]
    limits = case.sensitivity
    rings.append((limits["separation"], limits["time_to_detect_s"] / 3600))
    return tuple(float(values[radii == separation][0]) for radii, values in rings)


def check_budgets() -> None:
    rows = []
    cases = []
    for name, seconds in {"magaox": 20, "sphere": 60, "saxo": 40, "saxo-plus": 15}.items():
        (case,) = aosim.simulate(
            aosim.load(name, {"duration": seconds + 0.5}), f"runs/{name}", force=True
        ).cases
        terms = error_budget(case)
        terms["Total"] = total = sum(terms.values())
        row = {label: 1e9 * math.sqrt(variance) for label, variance in terms.items()} | {
            "Expected Strehl": math.exp(
                -total * (2 * math.pi / case.setup.science.wavelength) ** 2
            ),
            "The run's": case.strehl,
            "Contrast": case.median_contrast,
            "Lifetime (ms)": 1e3 * case.median_lifetime,
        }
        print(f"{name}:", ", ".join(f"{label} {x:.3g}" for label, x in row.items()), flush=True)
        rows.append(row)
        cases.append(case)
    columns = {label: [row[label] for row in rows] for label in rows[0]}
    published.hold("docs/instruments.md", "Bundled instruments", columns)
    rings = np.array([at_separation(case, radius) for radius in (4, 10) for case in cases[2:]])
    print("saxo and saxo-plus at 4 λ/D, and then at 10:", rings, sep="\n")
    headings = "Contrast", "Lifetime (ms)", "Time to 5σ (h)"
    published.hold(
        "docs/instruments.md",
        "What a second stage gains",
        dict(zip(headings, rings.T, strict=True)),
    )


def pinning(name: str, keys: dict, static: float) -> dict[str, np.ndarray]:
    """t × var(mean over t) in the dark hole's pixels: measured, and by each formula.

    The static light is imaged with no turbulence. The speckles' own term and their field's power
    at zero frequency, S(0), are from a run with no aberration.
    """

    def case(changes: dict, out: str | None = None) -> aosim.CaseResult:
        return aosim.simulate(aosim.load(name, keys | changes), out, device="cpu").cases[0]

    with tempfile.TemporaryDirectory() as folder:
        plain = case({"record.field": 1}, folder)
        field = xarray.open_zarr(Path(folder, plain.name, "streams.zarr"), chunks=None).field[0]
        field = field[case_spec(plain.setup).analysed_frames.start :].values
    parts = [aosim.measure_lifetime(x, plain.setup.loop.rate) for x in (field.real, field.imag)]
    lifetime = sum(x.variance * x.lifetime for x in parts) / (
        sum(x.variance for x in parts) + 1e-300
    )
    aberrated = {"aberrations.static": static}
    pinned = case(aberrated)
    model = aosim.predict(aosim.load(name, keys)).cases[0]
    calm = {"atmosphere.r0": 1e6, "controller.kind": "open", "duration": 0.02, "settle": 0}
    still = case(aberrated | calm).contrast
    found = {
        "measured": pinned.variance * pinned.lifetime,
        "no pinning": plain.variance * plain.lifetime,
    }
    for label, cross in {
        "corrected": {"pinned_lifetime": lifetime},
        "with the model's S(0)": {"pinned_lifetime": model.pinned_lifetime},
        "paper": {"pinning": "paper"},
    }.items():
        given = {"speckle_variance": plain.variance, "static": still} | cross
        found[label] = Halo(math.inf, plain.contrast, plain.lifetime, **given).variance(1.0)
    found["static over speckles"] = still / np.maximum(plain.contrast, 1e-300)
    return {
        label: values[instrument_of(plain.setup).dark_hole()] for label, values in found.items()
    }


def check_pinning() -> None:
    rows = []
    for magnitude, edges in (5, (0, 1, 4, math.inf)), (8, (0, 1, 4)):
        keys = {"star.magnitude": magnitude, "controller.kind": "integrator"}
        found = pinning("demo", keys | {"aberrations.exponent": 1}, 40e-9)
        brightness = found.pop("static over speckles")
        measured = found.pop("measured")
        for low, high in itertools.pairwise(edges):
            chosen = (low <= brightness) & (brightness < high)
            rows.append(
                [chosen.sum(), *(np.median((x / measured)[chosen]) for x in found.values())]
            )
            print(
                f"Magnitude {magnitude}, {low} to {high} times the speckles:", np.round(rows[-1], 2)
            )
    headings = "Pixels", "No pinning", "This formula", "With the model's S(0)", "The paper's"
    columns = dict(zip(headings, np.transpose(rows), strict=True))
    published.hold("docs/validation.md", "Pinning", columns)


def main() -> None:
    warnings.simplefilter("ignore", aosim.AosimWarning)
    checks = {"pinning": check_pinning, "budgets": check_budgets}
    for name in sys.argv[1:] or checks:
        checks[name]()
    published.conclude()


if __name__ == "__main__":
    main()
