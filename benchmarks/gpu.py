"""Time the whole `paper` batch on a real GPU, beside this machine's CPU."""

import argparse
import warnings

import aosim


def simulate(device: str, seconds: float, realizations: int) -> aosim.Result:
    """With no settling time, so that every frame is imaged and analysed."""
    changes = {"duration": seconds, "settle": 0, "realizations": realizations}
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        return aosim.simulate(aosim.load("paper", changes), device=device)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="gpu")
    parser.add_argument("--seconds", type=float, default=30, help="of sky in each realization")
    options = parser.parse_args()
    try:
        simulate(options.device, 0.1, 1)  # compiles the kernels and designs the controllers
    except aosim.InputError as error:
        print(f"No GPU was timed. {error}")
        return
    gpu, cpu = (
        simulate(options.device, options.seconds, 10),
        simulate("cpu", options.seconds / 3, 1),
    )
    print(f"{gpu.device_name}: {gpu.frames_per_second:,.0f} frames/s over the paper's batch")
    print(f"That is {gpu.frames_per_second / cpu.frames_per_second:.1f} times this machine's CPU")


if __name__ == "__main__":
    main()
