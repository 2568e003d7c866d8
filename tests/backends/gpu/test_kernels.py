import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from aosim.support.machine import package_data
from tests.support import cards, kernel_checks

SOURCES = sorted(package_data("kernels").glob("*.cu"))
NAMES = {
    name for path in SOURCES for name in re.findall(r"__global__ void (\w+)", path.read_text())
}
ARCHITECTURES = "75", "80", "86", "89", "90", "100", "120"


@pytest.mark.parametrize("check", kernel_checks.CHECKS, ids=lambda check: check.__name__)
def test_each_kernel_equals_its_cpu_twin(gpu, check):
    kernel_checks.assert_twins_agree(check, gpu)


def test_arguments_that_a_kernel_would_misread_are_refused(gpu):
    tile = gpu.zeros(4, 32)
    out = gpu.zeros(4, 32)
    for window in (gpu.xp.zeros(4), gpu.zeros(8)[::2], np.zeros(4, np.float32)):
        with pytest.raises(TypeError, match="window must be contiguous float32 on the GPU"):
            gpu.taper_tile(tile, 0, window, out)


@pytest.fixture(scope="module")
def sanitizer():
    cards.require_emulator()
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    cards.require(Path(libraries[0]).is_absolute(), "libasan")
    return {
        "CUPY_ON_CPU_CXXFLAGS": "-g -fsanitize=address",
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0",
    }


def test_every_kernel_stays_within_its_arrays(sanitizer):
    assert set(cards.run_emulated("tests.support.kernel_checks", **sanitizer).split()) == NAMES


def test_the_sanitizer_would_see_an_overrun(sanitizer):
    with pytest.raises(AssertionError, match="heap-buffer-overflow"):
        cards.run_emulated("tests.support.overrun", **sanitizer)


def test_nvrtc_compiles_every_kernel_for_every_card():
    cards.require_emulator()  # for its NVRTC, which knows all of these cards
    program = f"""
from cupy_backends.cuda.libs import nvrtc
import pathlib, sys
for path in sys.argv[1:]:
    for card in {ARCHITECTURES}:
        unit = nvrtc.createProgram(pathlib.Path(path).read_text(), path, [], [])
        try:
            nvrtc.compileProgram(unit, [f"-arch=sm_{{card}}", "-ftz=true"])
        finally:
            print(nvrtc.getProgramLog(unit), end="", file=sys.stderr)
        print(len(nvrtc.getCUBIN(unit)))
"""
    done = subprocess.run([sys.executable, "-c", program, *SOURCES], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [int(size) > 0 for size in done.stdout.split()] == [True] * 7 * len(SOURCES)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
@pytest.mark.parametrize("card", ["75", "90", "120"])
def test_no_kernel_spills_registers(card, tmp_path):
    if f"sm_{card}" not in subprocess.check_output(["nvcc", "--list-gpu-code"], text=True).split():
        pytest.skip("this nvcc is too old for the card")
    source = tmp_path / "all.cu"
    source.write_text("".join(path.read_text() for path in SOURCES))
    line = ["nvcc", f"-arch=sm_{card}", "-cubin", "-Xptxas", "-v", "-o", tmp_path / "out", source]
    log = subprocess.run(line, capture_output=True, text=True, check=True).stderr
    assert log.count(" 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads") == len(
        NAMES
    )


def test_no_kernel_uses_atomics():
    assert not [path for path in SOURCES if re.search(r"\batomic[A-Z]", path.read_text())]
