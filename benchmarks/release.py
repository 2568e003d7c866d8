"""Time this tree against the last release, in turns, each in a process and a cache of its own."""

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
from typing import Any

RELEASE = "8ccc212"
ROOT = Path(__file__).parents[1]
_GAIN = {"controller.kind": "integrator", "controller.gain": 0.4, "settle": 0}
_FIVE = "open_loop", "command", "residual", "measurement", "pseudo_open_loop"
#: The scenario, the seconds of sky and any streams. A given gain saves a design, and runs at the
#: same speed.
WORK = {
    "paper": ("demo", 20, ()),
    "streams": ("demo", 8, _FIVE),
    "magaox": ("magaox", 4, ()),
    "sphere": ("sphere", 8, ()),
    "saxo": ("saxo", 2, ()),
}
_PROGRAM = """
import json, os, resource, sys, tempfile, time, warnings
import aosim
warnings.simplefilter("ignore")
first, name, keys = json.loads(sys.argv[1])
def run(name, keys):
    # In memory where that can be, or it would time the disk.
    parent = "/dev/shm" if os.path.isdir("/dev/shm") else None
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        out = folder if keys.get("record") else None
        return aosim.simulate(aosim.load(name, keys), out, device="cpu").frames_per_second
run(first, keys | {"duration": 0.05})  # loads the kernels
start = time.perf_counter()
rate = run(name, keys)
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
    unknown = set(options.work) - {*WORK, "elt"}
    if unknown:
        parser.error(f"there is no work {min(unknown)!r}. Give {', '.join(WORK)} or elt.")
    kept = ROOT / "runs" / f"release-{RELEASE}"  # with its compiled kernels
    if not kept.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(kept, filter="data")
    with tempfile.TemporaryDirectory() as folder:

        def in_turn(cache: str, *work: Any) -> list[list[float]]:
            return [measure(x, Path(folder, cache, x.name), *work) for x in (kept, ROOT)]

        for label in options.work:
            if label == "elt":  # each round has an empty cache
                keys = {"duration": 0.05, "settle": 0}
                index = 1
                unit = "s to set up"
                rounds = [in_turn(str(x), "small", label, keys) for x in range(options.rounds)]
                ratio = statistics.median(old[1] / new[1] for old, new in rounds)
            else:
                name, seconds, streams = WORK[label]
                index = 0
                unit = "frames/s"
                keys = _GAIN | {"duration": seconds, "star.magnitude": 6}
                keys |= {"record": dict.fromkeys(streams, 1)} if streams else {}
                rounds = [in_turn("kept", name, name, keys) for _ in range(options.rounds)]
                ratio = statistics.median(new[0] / old[0] for old, new in rounds)
            pairs = ", ".join(f"{new[index]:.0f} against {old[index]:.0f}" for old, new in rounds)
            memory = rounds[-1][1][2] / rounds[-1][0][2]  # by then, nothing is compiled
            print(
                f"{label}: {ratio:.2f} times ({pairs} {unit}), in {memory:.2f} of the memory",
                flush=True,
            )


if __name__ == "__main__":
    main()
