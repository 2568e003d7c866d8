import os
import signal
import socket
import subprocess
import sys
import time

import distributed
import psutil
import pytest
import xarray

import aosim
from tests.support.optics import PhaseDot
from tests.support.systems import (
    assert_identical,
    command_in_a_process,
    dataset,
    simulate,
    tiny,
)

RUN = {"duration": 3.5, "realizations": 7, "sweep.star.magnitude": [4, 6], "record.command": 5}
SET = {"record.measurement": 1, "randomize.atmosphere.r0": {"uniform": [0.1, 0.2]}}


def test_a_killed_workers_task_is_redone_and_the_result_is_the_serial_one(tmp_path, monkeypatch):
    simulate(tiny(RUN), tmp_path / "serial")
    serial = dataset(SET, tmp_path / "serial set", 5)
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0.3")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        processes = client.run(os.getpid)
        killed = []

        def kill_a_busy_worker(done, total):
            busy = [address for address, keys in client.processing().items() if keys]
            if done > total / 5 and busy and not killed:
                killed.append(processes[busy[0]])
                os.kill(killed[0], signal.SIGKILL)

        address = cluster.scheduler_address
        simulate(tiny(RUN), tmp_path / "cluster", scheduler=address, progress=kill_a_busy_worker)
        assert killed
        xarray.testing.assert_identical(
            dataset(SET, tmp_path / "set", 5, scheduler=address), serial
        )
    assert_identical(tmp_path / "cluster", tmp_path / "serial")


def test_a_local_cluster_listens_on_loopback_and_ends_with_the_run():
    addresses = set()
    children = set()

    def look(done, total):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = [(p, x) for p in family for x in p.net_connections() if x.status == "LISTEN"]
        addresses.update(x.laddr.ip for _, x in listening)
        children.update(p for p, _ in listening if p != family[0])

    own = {"sensor": PhaseDot(), "coronagraph": lambda fields: fields / 2}
    scenario = tiny({"atmosphere.r0": 0.6, "duration": 0.3})
    result = simulate(scenario, workers=1, progress=look, **own)
    assert (result.cases[0].lifetime == simulate(scenario, **own).cases[0].lifetime).all()
    assert addresses == {"127.0.0.1"}
    assert children
    assert not any(child.is_running() for child in children)


def test_faults_are_named(monkeypatch):
    monkeypatch.setattr("aosim.campaign.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(aosim.InputError, match="cannot be reached"):
            simulate(tiny(), scheduler=f"tcp://127.0.0.1:{unused.getsockname()[1]}")
    with pytest.raises(aosim.InputError, match="Keep one"):
        simulate(tiny(), workers=2, scheduler="tcp://127.0.0.1:1")


def test_dask_and_gymnasium_are_needed_only_when_asked_for():
    program = """
import sys
sys.modules.update(dict.fromkeys(["dask", "distributed", "gymnasium"]))
import aosim
from aosim import *
for attempt in (lambda: simulate(load("small"), workers=2), lambda: aosim.env):
    try:
        attempt()
    except (InputError, ImportError) as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert '".[cluster]"' in printed
    assert '".[env]"' in printed


def test_a_schedulers_workers_need_the_memory_and_not_the_client(monkeypatch):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, memory_limit="1.5 GB", **options) as cluster:
        monkeypatch.setattr("aosim.support.machine.free_memory", lambda: int(1e8))
        assert simulate(tiny(), scheduler=cluster.scheduler_address).cases[0].strehl > 0.5
        large = aosim.load("paper", {"telescope.pixels": 512})
        with pytest.raises(aosim.InputError, match=r"a worker on .* has 1\.5 GB"):
            simulate(large, scheduler=cluster.scheduler_address)


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lost_scheduler_is_named(tmp_path, fate):
    def start(*words):
        line = [sys.executable, "-m", "dask", *words, "--host=127.0.0.1", "--no-dashboard"]
        return subprocess.Popen(line, stderr=subprocess.DEVNULL)

    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    listed = tmp_path / "scheduler.json"
    local = "--dashboard-address=127.0.0.1:0"
    processes = [
        start("scheduler", f"--port={port}", f"--scheduler-file={listed}", local),
        start("worker", address, "--no-nanny", "--nthreads=1", local),
    ]
    try:
        while not listed.exists() and processes[0].poll() is None:
            time.sleep(0.1)
        with pytest.raises(aosim.SimulationError, match="scheduler was lost"):
            simulate(
                tiny({"duration": 3000}),
                tmp_path / "out",
                scheduler=address,
                progress=lambda *_: processes[0].send_signal(fate),
            )
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_server_that_is_no_scheduler_gives_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        done = command_in_a_process("run", "small", "--scheduler", address, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "cannot be reached" in done.stderr
