import os
import shutil
import subprocess
import sys
from pathlib import Path

import aosim

PROGRAM = "from aosim.backends.cpu.statistics import add_power as f; import numpy as n; p = n.ones(1); f(n.array([3 + 4j]), p); print(p[0])"  # noqa: E501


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


def test_an_edit_to_a_helpers_file_is_compiled_into_the_kernels(tmp_path):
    shutil.copytree(Path(aosim.__file__).parent, tmp_path / "aosim")
    program = """
import numpy as np
from aosim.backends.cpu.separable import multiply
multiply(np.ones((1, 16), "f4"), np.ones((1, 16), "f4"), out := np.empty((1, 16), "f4"))
print(out[0, 0])"""

    def run():
        return subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)

    assert run() == "1.0\n"
    simd = tmp_path / "aosim" / "cpu" / "simd.py"
    edit = 'builder, "fmuladd", args', 'builder, "fmuladd", [args[0], args[1], args[0]]'
    simd.write_text(simd.read_text().replace(*edit))
    assert run() == "2.0\n"
