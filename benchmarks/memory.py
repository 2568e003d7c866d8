"""Peak memory of the `paper` scenario, cut short, and of a run ten times longer."""

import argparse
import json
import subprocess
import sys
import tempfile

COMMAND = [sys.executable, "-m", "aosim"]
# A process's peak starts from its parent's, so a small one in between starts the command.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def peak_bytes(arguments: list[str]) -> int:
    """The largest resident size of one aosim command, any report included."""
    with tempfile.TemporaryDirectory() as folder:
        line = [*COMMAND, *arguments, "--device", "cpu", "--out", folder]
        peak = int(subprocess.check_output([sys.executable, "-c", _LAUNCHER, *line]))
    return peak * (1 if sys.platform == "darwin" else 1024)


def paper(seconds: float) -> list[str]:
    """A second realization adds the running totals; later ones add nothing."""
    return ["run", "paper", "--set=realizations=2", "--set=settle=0.5", f"--set=duration={seconds}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3, help="of the shorter run")
    seconds = parser.parse_args().seconds
    peak_bytes(paper(0.6))  # so that neither run compiles or designs
    short = peak_bytes(paper(seconds))
    long = peak_bytes(paper(10 * seconds))
    shown = json.loads(subprocess.check_output([*COMMAND, "show", "paper", "--json"]))
    print(f"{seconds:g} s: {short / 1e9:.2f} GB    {10 * seconds:g} s: {long / 1e9:.2f} GB")
    print(f"Ten times longer takes {long / short:.2f} times the memory")
    print(f"The estimate of `aosim show paper` is {shown['costs']['memory_bytes'] / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
