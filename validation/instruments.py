"""The error budgets of the real instruments, and speckle pinning by a static aberration."""

import math
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray

import aosim
from aosim.campaign import sensing, training
from aosim.control.transfer import Responses
from aosim.scenario import derived
from aosim.sensitivity import Halo


def error_budget(name: str) -> None:
    """Each term is worked out with the loop open, and none from the run that it is held against."""
    setup = aosim.load(name)
    result = aosim.simulate(setup, f"runs/{name}", force=True)
    (case,), calibration = result.cases, sensing.calibrated(setup, None, 2)
    turbulence = training.open_loop_power(setup)
    fitting, aliased = sensing.beyond_the_mirror(setup, calibration, 24, 2)

    def responses(power):
        loop = Responses(np.linspace(0, 0.5, power.shape[1]), setup.loop.delay, 1)
        return loop.closed_loop(case.gains, case.coefficients.T)

    error, noise = responses(turbulence)
    photons = derived.photon_rate(setup) / setup.loop.rate
    white = calibration.noise_variance(photons, setup.sensor.read_noise)
    terms = {
        "fitting": fitting,
        "servo lag": (turbulence * abs(error) ** 2).sum(),
        "aliasing": (aliased * abs(1 - responses(aliased)[0]) ** 2).sum(),
        "noise": white @ (abs(noise) ** 2).mean(axis=1),
        "static aberration": setup.aberrations.static**2,
    }
    print(f"{name}: " + ", ".join(f"{x} {1e9 * math.sqrt(v):.0f} nm" for x, v in terms.items()))
    total = sum(terms.values())
    expected = math.exp(-total * (2 * math.pi / setup.science.wavelength) ** 2)
    print(
        f"  total {1e9 * math.sqrt(total):.0f} nm, Strehl {expected:.3f}; the run has "
        f"{case.strehl:.3f}"
    )
    print(f"  contrast {case.median_contrast:.2e}, lifetime {1e3 * case.median_lifetime:.1f} ms")
    gains = calibration.optical_gains
    print(f"  optical gains {gains.min():.2f} to {gains.max():.2f}")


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
        field = field[derived.analysed_frames(plain.setup).start :].values
    parts = [aosim.measure_lifetime(x, plain.setup.loop.rate) for x in (field.real, field.imag)]
    lifetime = sum(x.variance * x.lifetime for x in parts) / (
        sum(x.variance for x in parts) + 1e-300
    )
    aberrated = {"aberrations.static": static}
    pinned, model = case(aberrated), aosim.predict(aosim.load(name, keys)).cases[0]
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
    return {label: values[derived.dark_hole(plain.setup)] for label, values in found.items()}


def print_pinning(name: str, keys: dict, static: float) -> None:
    found = pinning(name, keys, static)
    brightness = found.pop("static over speckles")
    print(f"{name} {keys}, {1e9 * static:.0f} nm: medians of formula / measured")
    for low, high in (0, 1), (1, 4), (4, math.inf):
        chosen = (low <= brightness) & (brightness < high)
        ratios = (f"{x} {np.median((v / found['measured'])[chosen]):.2f}" for x, v in found.items())
        print(
            f"  static {low} to {high} times the speckles, {chosen.sum()} pixels:",
            *list(ratios)[1:],
        )


def main() -> None:
    warnings.simplefilter("ignore", aosim.AosimWarning)
    for name in sys.argv[1:] or ("pinning", "magaox", "sphere"):
        if name != "pinning":
            error_budget(name)
            continue
        for magnitude in 5, 8:
            keys = {"star.magnitude": magnitude, "controller.kind": "integrator"}
            print_pinning("demo", keys | {"aberrations.exponent": 1}, 40e-9)


if __name__ == "__main__":
    main()
