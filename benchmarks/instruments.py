"""Time each real sensor's loop beside SPECULA and hcipy, and measure the memory of large runs."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings

import aosim
from benchmarks.memory import peak_bytes


def peer_rate(peer: str, scenario: str) -> float:
    line = [sys.executable, "-m", "benchmarks.peer_sensors", peer, scenario]
    printed = subprocess.run(line, check=True, capture_output=True, text=True).stdout
    return json.loads(printed.splitlines()[-1])["frames_per_second"]


def own_rate(scenario: str, seconds: float) -> float:
    """With every frame imaged and analysed."""
    loaded = aosim.load(scenario, {"exact": True, "duration": seconds, "settle": 0})
    return aosim.simulate(loaded, device="cpu").frames_per_second


def short(scenario: str, seconds: float, *keys: str) -> list[str]:
    return ["run", scenario, *(f"--set={x}" for x in (f"duration={seconds}", "settle=0", *keys))]


def main() -> None:
    warnings.simplefilter("ignore", aosim.AosimWarning)
    for scenario in "magaox", "sphere":
        own_rate(scenario, 0.05)  # compiles, calibrates and designs
        ratios = []
        for _ in range(3):
            peers = {peer: peer_rate(peer, scenario) for peer in ("specula", "hcipy")}
            own = own_rate(scenario, 1.5)
            ratios.append(own / max(peers.values()))
            listed = ", ".join(f"{peer} {rate:.1f}" for peer, rate in peers.items())
            print(f"{scenario}: aosim {own:.0f} frames/s, {listed}")
        print(f"{scenario}: {statistics.median(ratios):.1f} times the faster peer")

    keys = "sensor.kind=pyramid", "controller.gain=0.4"
    peak_bytes(short("small", 0.05, *keys))
    few, many = (
        peak_bytes(short("small", 0.2, *keys, f"sensor.modulation_points={x}")) for x in (8, 400)
    )
    print(f"Memory: {few / 1e6:.0f} MB with 8 modulation points, {many / few:.2f} of that with 400")

    with tempfile.TemporaryDirectory() as os.environ["AOSIM_CACHE"]:
        start = time.perf_counter()
        memory = peak_bytes(short("elt", 0.05))
        print(
            f"elt: its first set-up takes {time.perf_counter() - start:.0f} s and "
            f"{memory / 1e9:.1f} GB"
        )
        start = time.perf_counter()
        memory = peak_bytes(["run", "elt"])
        print(
            f"elt: then its 10.5 s take {time.perf_counter() - start:.0f} s and "
            f"{memory / 1e9:.1f} GB"
        )


if __name__ == "__main__":
    main()
