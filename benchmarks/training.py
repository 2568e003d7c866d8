"""What recording costs, whether a data set's memory is flat, and the environment's speed."""

import statistics
import tempfile
import time
import warnings

import aosim
from aosim.env import LoopEnv, VectorLoopEnv
from benchmarks.memory import peak_bytes
from benchmarks.speed import ONE_CASE, specula_rate

FIVE = "open_loop", "command", "residual", "measurement", "pseudo_open_loop"


def recording_rate(names: tuple[str, ...], seconds: float = 8) -> float:
    """Of one case of the paper's system, with every frame imaged and analysed."""
    keys = ONE_CASE | {"duration": seconds, "settle": 0, "record": dict.fromkeys(names, 1)}
    with tempfile.TemporaryDirectory() as folder:
        return aosim.simulate(aosim.load("demo", keys), folder, device="cpu").frames_per_second


def steps_per_second(env: LoopEnv | VectorLoopEnv, steps: int) -> float:
    observation = env.reset(seed=1)[0]
    start = time.perf_counter()
    for _ in range(steps):
        observation = env.step(0.4 * observation)[0]
    return steps / (time.perf_counter() - start)


def main() -> None:
    warnings.simplefilter("ignore", aosim.AosimWarning)
    recording_rate(FIVE, 0.1)  # compiles the kernels and designs the controller
    costs = []
    ratios = []
    for _ in range(3):
        plain = recording_rate(())
        two = recording_rate(("measurement", "command"))
        five = recording_rate(FIVE)
        peer = specula_rate()
        print(
            f"Frames/s: {plain:,.0f} plain, {two:,.0f} with two streams, {five:,.0f} with five; "
            f"SPECULA {peer:.1f}"
        )
        costs.append(1 - two / plain)
        ratios.append(five / peer)
    print(f"Recording measurement and command costs {statistics.median(costs):.0%} of the speed")
    print(f"With all five modal streams: {statistics.median(ratios):.0f} times SPECULA")

    few, many = (peak_bytes(["dataset", "training", f"--episodes={count}"]) for count in (10, 100))
    print(f"Memory: {few / 1e6:.0f} MB for 10 episodes, and {many / few:.2f} times that for 100")

    small = aosim.load("small")
    for reward in "variance", "strehl", "contrast":
        env = LoopEnv(small, reward=reward)
        steps_per_second(env, 200)
        print(
            f"The small environment, rewarding {reward}: {steps_per_second(env, 10_000):,.0f} "
            "steps/s"
        )
    print(
        f"16 of them as one batch: {16 * steps_per_second(VectorLoopEnv(small, 16), 2000):,.0f} "
        "steps/s"
    )


if __name__ == "__main__":
    main()
