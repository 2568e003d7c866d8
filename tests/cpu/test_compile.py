import os
import subprocess
import sys

PROGRAM = "from aosim.cpu.statistics import add_power as f; import numpy as n; p = n.ones(1); f(n.array([3 + 4j]), p); print(p[0])"  # noqa: E501


def test_damaged_machine_code_is_compiled_again(tmp_path):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True)

    assert run() == "26.0\n"
    for suffix in ("nbc", "nbi"):
        (entry,) = tmp_path.rglob(f"*.{suffix}")
        entry.write_bytes(entry.read_bytes()[:40])
        assert run() == "26.0\n"
        assert entry.stat().st_size > 40
