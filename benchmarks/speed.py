"""Time one case of the paper's system beside SPECULA, and print where the time goes.

The two take turns, so that a machine whose speed drifts treats them alike.
"""

import argparse
import importlib.util
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import aosim

ONE_CASE = {"controller.kind": "integrator", "star.magnitude": 8}
COMMAND = [sys.executable, "-m", "aosim"]


def specula_rate() -> float:
    """Frames per second of the peer, in a process of its own."""
    script = Path(__file__).with_name("specula_loop.py")
    printed = subprocess.run([sys.executable, script], check=True, capture_output=True, text=True)
    return json.loads(printed.stdout.splitlines()[-1])["frames_per_second"]


def simulate(changes: dict[str, object], seconds: float, device: str = "cpu") -> aosim.Result:
    """With no settling time, so that every frame is imaged and analysed."""
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        scenario = aosim.load("demo", {"duration": seconds, "settle": 0} | changes)
        return aosim.simulate(scenario, device=device)


def seconds_to_first_frame() -> float:
    """From typing `aosim run demo` to its first step."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        arguments = [*COMMAND, "run", "demo", "--device", "cpu", "--out", folder]
        with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
            next(line for line in process.stderr if line.startswith("Simulating"))
            seconds = time.perf_counter() - start
            process.terminate()
    return seconds


def seconds_to_help() -> float:
    start = time.perf_counter()
    subprocess.run([*COMMAND, "--help"], check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=20, help="of sky in each round")
    options = parser.parse_args()
    if importlib.util.find_spec("specula") is None:
        sys.exit("SPECULA is not installed. Use `make bench`, or pip install '.[bench]'.")

    simulate({}, 0.1)  # compiles the kernels and designs the controllers
    rounds = []
    for _ in range(options.rounds):
        peer = specula_rate()
        result = simulate(ONE_CASE, options.seconds)
        rounds.append((result.frames_per_second / peer, result))
        print(f"aosim {result.frames_per_second:7,.0f} frames/s    SPECULA {peer:5.1f} frames/s")
    ratio, one = sorted(rounds, key=lambda pair: pair[0])[(len(rounds) - 1) // 2]
    print(f"One case: {ratio:.0f} times SPECULA (the median round)")
    four = simulate({}, options.seconds / 2)
    print(f"The paper's four cases together: {four.frames_per_second:,.0f} frames/s\n")

    print(f"{'µs of one core per frame':32} one case  four cases")
    per_frame = 1e6 / (2000 * options.seconds)
    for stage, seconds in one.stage_seconds.items():
        alone = seconds * per_frame
        together = four.stage_seconds[stage] * per_frame / 2
        print(f"{stage:32} {alone:8.0f} {together:11.0f}")
    print(f"\nFirst frame of `aosim run demo`, with warm caches: {seconds_to_first_frame():.1f} s")
    print(f"`aosim --help`: {seconds_to_help():.2f} s")


if __name__ == "__main__":
    main()
