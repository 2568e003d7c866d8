import ast
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import aosim
from tests.support.systems import TINY, set_options

ROOT = Path(__file__).parents[1]

# A module may import only those before it.
LAYERS = """errors arrays seeds machine cache device state cpu gpu analysis sensitivity
    atmosphere loop optics control model scenario results campaign env cli"""


def test_imports_point_one_way():
    layers = LAYERS.split()
    for path in (ROOT / "aosim").rglob("*.py"):
        own = path.relative_to(ROOT / "aosim").parts[0].removesuffix(".py")
        if own.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "aosim":
                used = f"{node.module}.{node.names[0].name}".split(".")[1]
                assert layers.index(used) <= layers.index(own), f"{path} imports {used}"


def test_every_public_name_exists():
    assert all(getattr(aosim, name).__doc__ for name in aosim.__all__)


def test_the_wheel_runs_a_bundled_scenario_elsewhere(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {"aosim"}
        assert "aosim/kernels/feedback.cu" in wheel.namelist()
        wheel.extractall(tmp_path / "site")
    program = "import aosim.cli.main as m; print(m.__file__); m.main()"
    printed = subprocess.check_output(
        [sys.executable, "-c", program, "run", "small", *set_options(TINY)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        text=True,
    )
    assert printed.startswith(str(tmp_path / "site"))
    assert (tmp_path / "runs" / "small" / "report.html").exists()
