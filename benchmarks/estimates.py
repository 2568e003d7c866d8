"""Holds the times that `aosim show` estimates against those of whole runs, to a factor of 2."""

import os
import sys
import tempfile
import time
import warnings

import aosim
from aosim.backends.cpu.device import CPU
from aosim.campaign.planning import costs

WORK = [
    ("small", {"duration": 30}),
    ("small", {"duration": 10, "sensor.kind": "pyramid", "sensor.modulation": 1}),
    ("small", {"duration": 6, "telescope.pupil": "vlt", "science.coronagraph": "vortex"}),
    ("small", {"duration": 10, "science.bandwidth": 0.2, "atmosphere.scintillation": True}),
    ("demo", {"duration": 6}),
    ("magaox", {"duration": 6}),
    ("magaox", {"duration": 2, "exact": True}),
    ("sphere", {"duration": 10}),
    ("saxo", {"duration": 3}),
    ("elt", {"duration": 1.5}),
]


def seconds_of(scenario: aosim.Scenario) -> float:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        aosim.simulate(scenario, folder, device="cpu")
        return time.perf_counter() - start


def main() -> None:
    warnings.simplefilter("ignore")
    ratios = []
    for name, keys in [x for x in WORK if x[0] in sys.argv[1:] or not sys.argv[1:]]:
        scenario = aosim.load(name, keys)
        aosim.simulate(aosim.load(name, keys | {"duration": 0.05, "settle": 0}))  # compiles
        expected = costs(scenario, CPU)
        with tempfile.TemporaryDirectory() as cache:
            os.environ["AOSIM_CACHE"] = cache
            first = seconds_of(scenario)
            again = seconds_of(scenario)
        whole = expected.seconds + expected.set_up_seconds
        ratios += [whole / first, expected.seconds / again]
        print(
            f"{name} {keys}: {again:.1f} s for an estimate of {expected.seconds}, "
            f"and {first:.1f} s the first time for {whole:.1f}",
            flush=True,
        )
    if not 0.5 < min(ratios) <= max(ratios) < 2:
        sys.exit("An estimate is off by more than a factor of 2.")


if __name__ == "__main__":
    main()
