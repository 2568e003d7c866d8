import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from tests.support.systems import TINY, set_options

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_a_bundled_scenario_elsewhere(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {"aosim"}
        assert "aosim/kernels/feedback.cu" in wheel.namelist()
        wheel.extractall(tmp_path / "site")
    # Compiled kernels are found by a digest of their source, so only the wheel's own would serve.
    compiled = Path("aosim/backends/cpu/__pycache__")
    shutil.copytree(ROOT / compiled, tmp_path / "site" / compiled)
    program = "import aosim.cli.main as m; print(m.__file__); m.main()"
    printed = subprocess.check_output(
        [sys.executable, "-c", program, "run", "small", *set_options(TINY)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        text=True,
    )
    assert printed.startswith(str(tmp_path / "site"))
    assert (tmp_path / "runs" / "small" / "report.html").exists()
