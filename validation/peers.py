"""Holds normalised slopes against the closed loops of SPECULA 1.1.0 and OOPAO.

Their Strehl ratios were measured on this system, each simulator calibrated by its own means and
given aosim's turbulence for 600 frames.
"""

import math
import sys
import warnings

import aosim
from validation import published

#: By photons per subaperture and frame, read noise and seeing: the pyramid's, and the lenslets'.
PEERS = {
    (10_000, 0, 0.8): ((0.899, 0.898), (0.897, 0.871)),
    (10, 0, 0.8): ((0.883,), (0.829, 0.778)),
    (10, 1, 0.8): ((0.872,), (0.712, 0.660)),
    (3, 0, 0.8): ((0.846,), (0.685, 0.039)),
    (3, 1, 0.8): ((0.771, 0.772), (0.334,)),
    (1, 0, 0.8): ((0.745, 0.752), (0.600,)),
    (1, 1, 0.8): ((0.386,), ()),
    (10_000, 0, 1.4): ((0.644,), (0.757, 0.698)),
}
SENSORS = {
    "pyramid": {"modulation": 2, "separation": 1.25},
    "shack-hartmann": {"pixels": 6, "sampling": 2},
}
ALLOWED = 0.05
#: The peers' values that are further than that from ours, which the page states as misses.
MISSES = {
    ("shack-hartmann", (10, 1, 0.8), 0.712),
    ("shack-hartmann", (3, 0, 0.8), 0.685),
    ("shack-hartmann", (3, 0, 0.8), 0.039),
    ("shack-hartmann", (3, 1, 0.8), 0.334),
}


def scenario(kind: str, photons: float, read_noise: float, seeing: float) -> aosim.Scenario:
    layers = [
        {"weight": 0.6, "speed": 10, "direction": 20},
        {"weight": 0.4, "speed": 18, "direction": 110},
    ]
    sensor = {"kind": kind, "subapertures": 16, "wavelength": "750 nm", "read_noise": read_noise}
    keys = {
        "duration": 0.7,
        "settle": 0.1,
        "telescope": {"diameter": 3.2, "pixels": 64},
        "atmosphere": {"seeing": seeing, "layers": layers},
        "star.magnitude": 9.63 - 2.5 * math.log10(photons / 10),
        "sensor": sensor | SENSORS[kind] | {"slopes": "normalised", "optical_gain": False},
        "mirror": {"actuators": 17, "modes": 120},
        "loop.rate": 1000,
        "controller.gain": 0.4,
        "science.wavelength": "1650 nm",
    }
    return aosim.load("small", keys)


def main() -> None:
    warnings.simplefilter("ignore", aosim.AosimWarning)
    columns = {}
    misses = set()
    for index, kind in enumerate(SENSORS):
        found = {row: aosim.simulate(scenario(kind, *row)).cases[0].strehl for row in PEERS}
        for row, ours in found.items():
            theirs = PEERS[row][index]
            print(kind, row, f"{ours:.3f}", theirs)
            misses |= {(kind, row, peer) for peer in theirs if not abs(ours - peer) <= ALLOWED}
        columns[kind.title()] = list(found.values())
    published.hold("docs/validation.md", "Faint stars beside two peers", columns)
    published.conclude()
    print(f"Over {ALLOWED} from a peer:", *sorted(misses), sep="\n  ")
    if misses != MISSES:
        sys.exit(f"The page's list of misses is wrong in: {sorted(misses ^ MISSES)}")


if __name__ == "__main__":
    main()
