"""The real instruments with their shortcuts, against `exact = true` under the same sky."""

import math
import sys
import warnings

import aosim
from aosim.results.values import median_errors

#: The last one's pyramid errs by nearly as much as calibration allows.
INSTRUMENTS = {
    "magaox": {"duration": 2.5},
    "sphere": {"duration": 2.5},
    "small": {"sensor.kind": "pyramid", "sensor.modulation": 2, "duration": 10.5},
}
#: The two forms have different noise, so where that matters they are run more often.
CONDITIONS = {
    "As bundled": {},
    "No noise": {"star.magnitude": -math.inf},
    "Magnitude 10": {"star.magnitude": 10, "realizations": 4},
    "Seeing of 1.3 arcsec": {"atmosphere.seeing": 1.3},
    "Scintillation": {"atmosphere.scintillation": True, "atmosphere.profile": "paranal"},
    "Predictor": {"controller.kind": "predictor"},
    "Wiener controller": {"controller.kind": "wiener", "realizations": 4},
    "Adaptive controller": {"controller.kind": "adaptive"},
}
#: As docs/performance.md explains.
MISSES = {("Wiener controller", "magaox")}


def differences(name: str, keys: dict[str, object]) -> tuple[float, float, float]:
    """The differences in the Strehl ratio, the contrast [%] and the lifetime over its error."""
    both = INSTRUMENTS[name] | keys | {"settle": 0.5, "sweep.exact": [False, True]}
    fast, exact = aosim.simulate(aosim.load(name, both), device="cpu").cases
    if not any("slopes" in x for x in fast.approximations):
        print(f"{name} {keys}: took only the shortcuts {fast.approximations}")
    return (
        abs(fast.strehl - exact.strehl),
        100 * abs(fast.median_contrast / exact.median_contrast - 1),
        abs(fast.median_lifetime - exact.median_lifetime) / median_errors(exact)[1],
    )


def main() -> None:
    warnings.simplefilter("ignore")
    worst = []
    for label, keys in CONDITIONS.items():
        for name in sys.argv[1:] or INSTRUMENTS:
            found = differences(name, keys)
            print(f"{label}, {name}: {found[0]:.4f}, {found[1]:.2f} %, {found[2]:.2f}", flush=True)
            if (label, name) in MISSES:
                continue
            worst.append(max(x / limit for x, limit in zip(found, (0.002, 2, 1), strict=True)))
    if max(worst) > 1:
        sys.exit("A shortcut changes an answer.")


if __name__ == "__main__":
    main()
