"""The error budgets of the real instruments, and speckle pinning by a static aberration."""

import math
import sys
import warnings

import numpy as np
from scipy import signal

import aosim
from aosim.campaign import sensing, stages, training
from aosim.control.transfer import Responses
from aosim.cpu.device import CPU
from aosim.loop.timing import StageTimes
from aosim.optics.entrance import Entrance
from aosim.scenario import derived
from aosim.seeds import Stream

SEGMENTS, LENGTH = 12, 128  # of the turbulence that the mirror cannot make


def beyond_the_mirror(setup, calibration) -> tuple[float, np.ndarray]:
    """Its variance [m²], and the spectrum [mode, bin] of what the sensor makes of it."""
    mirror = stages.build_mirror(CPU, setup)
    pupil = mirror.grid.pupil
    head = sensing.build_head(setup, pupil, 2)
    render = stages.build_atmosphere(setup, pupil, Stream.TRAINING, range(1))
    entrance, fitting, power = Entrance(render, mirror.grid, 1, LENGTH, StageTimes()), 0.0, 0.0
    for start in range(0, SEGMENTS * 4 * LENGTH, 4 * LENGTH):
        frames = range(start, start + LENGTH)
        parts = entrance.block(frames, [frames]).parts(frames)[:, 0]
        rest = parts - mirror.shape(mirror.coefficients(parts))
        fitting += pupil.mean_square(rest).mean() / SEGMENTS
        seen = (
            head.slopes(head.images(rest)) - calibration.reference
        ) @ calibration.reconstructor.T
        spectrum = signal.periodogram(seen, window="hann", detrend=False, axis=0)[1]
        power = power + spectrum.T / (LENGTH * SEGMENTS)
    return fitting, power


def error_budget(name: str) -> None:
    """Each term is worked out with the loop open, and none from the run that it is held against."""
    setup = aosim.load(name)
    result = aosim.simulate(setup, f"runs/{name}", force=True)
    (case,), calibration = result.cases, sensing.calibrated(setup, None, 2)
    turbulence = training.open_loop_power(setup)
    fitting, aliased = beyond_the_mirror(setup, calibration)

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

    The static light is imaged with no turbulence, the speckles' own term is from a run with no
    aberration, and the cross term's lifetime is the closed-form model's.
    """
    keys = keys | {"sweep.aberrations.static": [0, static]}
    plain, pinned = aosim.simulate(aosim.load(name, keys), device="cpu").cases
    model = aosim.predict(aosim.load(name, keys | {"sweep.aberrations.static": [0]})).cases[0]
    calm = {"atmosphere.r0": 1e6, "controller.kind": "open", "duration": 0.02, "settle": 0}
    still = aosim.simulate(aosim.load(name, keys | calm), device="cpu").cases[1].contrast
    given = {"speckle_variance": plain.variance, "static": still}
    found = {
        "measured": pinned.variance * pinned.lifetime,
        "no pinning": plain.variance * plain.lifetime,
    }
    for label, cross in (
        ("corrected", {"pinned_lifetime": model.pinned_lifetime}),
        ("paper", {"pinning": "paper"}),
    ):
        halo = aosim.sensitivity.Halo(math.inf, plain.contrast, plain.lifetime, **given, **cross)
        found[label] = halo.variance(1.0)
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
