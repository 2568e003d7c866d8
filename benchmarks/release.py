"""Time this tree against the first release, in turns, each in a process and a cache of its own."""

import argparse
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

RELEASE, ROOT = "6a063d6", Path(__file__).parents[1]
_GAIN = {"controller.kind": "integrator", "controller.gain": 0.4, "settle": 0}
#: The scenario and the seconds of sky. A given gain saves a design, and runs at the same speed.
WORK = {"paper": ("demo", 20), "magaox": ("magaox", 2), "sphere": ("sphere", 4)}
_PROGRAM = """
import json, resource, sys, time, warnings
import aosim
warnings.simplefilter("ignore")
first, name, keys = json.loads(sys.argv[1])
aosim.simulate(aosim.load(first, keys | {"duration": 0.05}), device="cpu")  # loads the kernels
start = time.perf_counter()
rate = aosim.simulate(aosim.load(name, keys), device="cpu").frames_per_second
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([rate, time.perf_counter() - start, peak]))
"""


def measure(tree: Path, cache: Path, first: str, name: str, keys: dict[str, object]) -> list[float]:
    """The frames per second, the seconds in all and the peak memory of a run after a `first`."""
    line = [sys.executable, "-c", _PROGRAM, json.dumps([first, name, keys])]
    variables = os.environ | {"PYTHONPATH": str(tree), "AOSIM_CACHE": str(cache)}
    return json.loads(subprocess.check_output(line, cwd=tree, env=variables).splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", nargs="*", default=[*WORK, "elt"])
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    kept = ROOT / "runs" / "release"  # with its compiled kernels
    if not kept.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(kept, filter="data")
    with tempfile.TemporaryDirectory() as folder:
        sides = [(tree, Path(folder, tree.name)) for tree in (kept, ROOT)]
        for label in (x for x in options.work if x in WORK):
            name, seconds = WORK[label]
            keys = _GAIN | {"duration": seconds, "star.magnitude": 6}
            rounds = [[measure(*x, name, name, keys) for x in sides] for _ in range(options.rounds)]
            rates = ", ".join(f"{new[0]:.0f} against {old[0]:.0f}" for old, new in rounds)
            ratio = statistics.median(new[0] / old[0] for old, new in rounds)
            memory = rounds[-1][1][2] / rounds[-1][0][2]
            print(
                f"{label}: {ratio:.2f} times ({rates} frames/s), in {memory:.2f} of the memory",
                flush=True,
            )
        if "elt" in options.work:
            keys = {"duration": 0.05, "settle": 0}
            old, new = (measure(*x, "small", "elt", keys) for x in sides)
            print(
                f"elt's first set-up: {old[1] / new[1]:.2f} times ({new[1]:.0f} against "
                f"{old[1]:.0f} s), in {new[2] / old[2]:.2f} of the memory"
            )


if __name__ == "__main__":
    main()
