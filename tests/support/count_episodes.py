"""Prints the calls and FFT plans of data sets on the emulated GPU: 2, 4 and twice 2 episodes."""

import json
import tempfile
import warnings
from unittest import mock

import cupy

import aosim
from aosim.campaign import planning
from aosim.campaign.devices import choose_device
from tests.support.emulator import counters


def counted(episodes, together):
    scenario = aosim.load("training", {"duration": 0.3, "settle": 0, "controller.gain": 0.4})
    plans = {}

    def note_plans(done, total):
        plans.update({id(x.plan): x.plan for _, x in cupy.fft.config.get_plan_cache()})

    def batch(cases, *_):
        return planning.Batch(cases, together, 128)

    counters.reset()
    with tempfile.TemporaryDirectory() as out, mock.patch.object(planning, "largest_on_gpu", batch):
        aosim.write_dataset(scenario, out, episodes, device="gpu", progress=note_plans)
    calls = sum(x for name, x in vars(counters).items() if not name.endswith("bytes"))
    return {"calls": calls, "plans": len(plans)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    choose_device("gpu")  # its first check has calls of its own
    print(json.dumps([counted(2, 2), counted(4, 4), counted(4, 2)]))
