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
    shutil.copytree(
        Path(aosim.__file__).parent,
        tmp_path / "aosim",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    folder = tmp_path / "aosim" / "backends" / "cpu"
    header = "from aosim.backends.cpu.compile import helper, kernel\n"
    caller = "from aosim.backends.cpu.inner import inner\n@kernel\ndef outer(): return inner()"
    (folder / "outer.py").write_text(header + caller)
    program = "from aosim.backends.cpu.outer import outer; print(outer())"
    for value in "1", "22":
        (folder / "inner.py").write_text(f"{header}@helper\ndef inner(): return {value}")
        printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
        assert printed.strip() == value
        assert list(folder.rglob("outer.*.nbc"))
