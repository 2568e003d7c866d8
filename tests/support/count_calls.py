"""Prints what the steady loop asks of the emulated GPU per frame, for scenarios given as JSON."""

import dataclasses
import json
import sys

from tests.support.emulator import counters
from tests.support.systems import simulate, tiny


def per_frame(changes):
    scenario = tiny(changes)
    marks = []
    loops = len(scenario.cases) * scenario.realizations

    def mark(done, total):
        marks.append((done // loops, dataclasses.replace(counters)))

    simulate(scenario, device="gpu", progress=mark)
    assert marks[1][0] % 128 == 0, "all loops should be in one batch"
    closed = 500 if scenario.controller.gain == "optimal" else 0
    start, before = next(m for m in marks if m[0] > closed)
    stop, after = marks[-1]
    change = {name: (vars(after)[name] - n) / (stop - start) for name, n in vars(before).items()}
    return {
        "launches": change["kernel_launches"] + change["library_calls"],
        "transfers": change["host_to_device_count"] + change["device_to_host_count"],
    }


if __name__ == "__main__":
    print(json.dumps([per_frame(json.loads(argument)) for argument in sys.argv[1:]]))
