"""Time the closed form on the paper's four cases and on its trends, beside the simulation."""

import time
import warnings

import aosim
from validation.trends import trends


def main() -> None:
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        aosim.predict(aosim.load("paper", {"model.modes": [[1, 0]]}))  # compiles the kernels
        rate = aosim.simulate(aosim.load("demo", {"duration": 3}), device="cpu").frames_per_second
    paper = aosim.load("paper")
    start = time.perf_counter()
    aosim.predict(paper)
    seconds = time.perf_counter() - start
    frames = len(paper.cases) * paper.realizations * paper.duration * paper.loop.rate
    print(f"Closed form, 2400 modes of four cases: {seconds:.1f} s")
    print(f"That is {frames / rate / seconds:.0f} times as fast as simulating them")
    start = time.perf_counter()
    count = sum(table.size for table in trends())
    print(f"The trends, {count} cases of one speckle: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main()
