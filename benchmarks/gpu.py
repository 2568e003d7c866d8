"""Time the paper's batch and a real instrument on a real GPU, beside this machine's CPU."""

import argparse
import os
import tempfile
import warnings

import aosim


def simulate(
    name: str, device: str, seconds: float, realizations: int, out: str | None = None
) -> aosim.Result:
    """With no settling time, so that every frame is imaged and analysed."""
    changes = {"duration": seconds, "settle": 0, "realizations": realizations}
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        return aosim.simulate(aosim.load(name, changes), out, device=device)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="gpu")
    parser.add_argument("--seconds", type=float, default=30, help="of sky in each realization")
    options = parser.parse_args()
    os.environ["AOSIM_CHECKPOINT_SECONDS"] = "2"
    for name, seconds in ("paper", options.seconds), ("magaox", options.seconds / 10):
        try:
            simulate(name, options.device, 0.1, 1)  # compiles, calibrates and designs
        except aosim.InputError as error:
            print(f"No GPU was timed. {error}")
            return
        gpu = simulate(name, options.device, seconds, 10)
        cpu = simulate(name, "cpu", seconds / 3, 1)
        with tempfile.TemporaryDirectory() as folder:
            saving = simulate(name, options.device, seconds, 10, folder)
        rate = gpu.frames_per_second
        print(f"{name} on {gpu.device_name}: {rate:,.0f} frames/s over ten realizations")
        print(f"That is {rate / cpu.frames_per_second:.1f} times this machine's CPU")
        print(f"With checkpoints it keeps {saving.frames_per_second / rate:.2f} of that rate")


if __name__ == "__main__":
    main()
