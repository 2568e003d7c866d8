"""Finds a GPU for the tests: a real one if there is one, or else the emulator."""

import functools
import importlib.metadata
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import emulator


@functools.cache
def has_real_gpu():
    """Asked in another process, because the emulator must come before CuPy is imported."""
    program = "import cupy; assert cupy.cuda.runtime.getDeviceCount()"
    return subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0


def require(is_there, what):
    """CI must not pass by skipping."""
    if not is_there:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def can_emulate():
    try:
        version = importlib.metadata.version("cupy-cuda13x")
    except importlib.metadata.PackageNotFoundError:
        return False
    return version == emulator.CUPY_VERSION and shutil.which("g++") is not None


def require_emulator():
    require(can_emulate(), "g++ and the emulator extra")


def run_emulated(module, *arguments, **environment):
    """What a module prints when it runs on the emulator, in a process of its own."""
    require_emulator()
    done = subprocess.run(
        [sys.executable, "-m", "tests.support.emulator", module, *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout
