"""What the real sky, a band, a second stage and the other controllers cost, each as a ratio."""

import statistics
import sys
import warnings

import aosim
from benchmarks.memory import peak_bytes

Keys = dict[str, object]

PAPER: Keys = {"controller.kind": "integrator", "controller.gain": 0.4, "star.magnitude": 5}
SKY: Keys = {
    "atmosphere.scintillation": "true",
    "atmosphere.dispersion": "true",
    "atmosphere.zenith_angle": 40,
    "science.wavelength": "1650nm",
}
LENSLETS: Keys = {"sensor.kind": "shack-hartmann", "loop.rate": 1000, "controller.gain": 0.3}
PYRAMID: Keys = {"sensor.kind": "pyramid", "loop.rate": 2000, "controller.gain": 0.3}
TWO_STAGES = LENSLETS | {f"second_stage.{key}": x for key, x in PYRAMID.items()}
TWO_STAGES["second_stage.mirror.actuators"] = 16
ADAPTIVE: Keys = {"controller.kind": "adaptive"}
ROUNDS = 3


def run(name: str, keys: Keys, seconds: float) -> aosim.Result:
    """With every frame imaged and analysed."""
    return aosim.simulate(aosim.load(name, keys | {"duration": seconds, "settle": 0}), device="cpu")


def rate_ratio(name: str, plain: Keys, changes: Keys, seconds: float) -> float:
    run(name, plain | changes, 0.05)
    pairs = ([run(name, x, seconds) for x in (plain | changes, plain)] for _ in range(ROUNDS))
    return statistics.median(x.frames_per_second / y.frames_per_second for x, y in pairs)


def speeds() -> None:
    print(f"Scintillation and dispersion keep {rate_ratio('demo', PAPER, SKY, 3):.2f} of the rate")
    shares = []
    for _ in range(ROUNDS):
        band = {"science.bandwidth": 0.2, "science.wavelengths": 11}
        one, many = (
            run("demo", PAPER | x, 0.6).stage_seconds["coronagraph and image"] for x in ({}, band)
        )
        shares.append(11 * one / many)
    print(f"Each wavelength of a band keeps {statistics.median(shares):.2f} of the camera's rate")

    shares = []
    run("small", TWO_STAGES, 0.05)
    for _ in range(ROUNDS):
        runs = ((LENSLETS, 1000), (PYRAMID, 2000), (TWO_STAGES, 2000))
        first, second, both = (rate / run("small", x, 2).frames_per_second for x, rate in runs)
        shares.append(both / (first + second))
    print(f"Two stages take {statistics.median(shares):.2f} of the time of the two loops apart")

    unfiltered = PAPER | {"sensor.spatial_filter": False}
    print(f"The sensor without its filter keeps {rate_ratio('demo', PAPER, unfiltered, 3):.2f}")
    ratio = rate_ratio("demo", unfiltered, {"controller.kind": "wiener"}, 3)
    print(f"The Wiener controller keeps {ratio:.2f} of that integrator's rate")
    for label, name, keys in (
        ("the ideal sensor", "demo", unfiltered),
        ("a pyramid", "challenge", PAPER),
    ):
        ratio = rate_ratio(name, keys, ADAPTIVE, 3)
        print(f"The adaptive controller keeps {ratio:.2f} of the integrator's rate with {label}")


def memory() -> None:
    def peak(keys: Keys, seconds: float) -> int:
        every = keys | {"duration": seconds, "settle": 0}
        return peak_bytes(["run", "small", *(f"--set={key}={x}" for key, x in every.items())])

    band = {"science.bandwidth": 0.2}
    every = {
        "The real sky": PAPER | SKY | band,
        "Two stages": TWO_STAGES,
        "The adaptive controller": ADAPTIVE,
    }
    for label, keys in every.items():
        short = peak(keys, 3)
        long = peak(keys, 15)
        print(f"{label}: five times as long takes {long / short:.2f} times {short / 1e6:.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", aosim.AosimWarning)
    for part in sys.argv[1:] or ("speeds", "memory"):
        {"speeds": speeds, "memory": memory}[part]()
