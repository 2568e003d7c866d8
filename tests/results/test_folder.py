import errno

import pytest

import aosim
from aosim.results import folder, saving
from tests.support.systems import simulate, tiny


def contents(out):
    return {str(p.relative_to(out)): p.read_bytes() for p in out.rglob("*") if p.is_file()}


def test_only_force_replaces_a_result_and_only_its_own_files(tmp_path):
    simulate(tiny({"name": "old", "record.strehl": 1}), tmp_path)
    (tmp_path / "old" / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(aosim.InputError, match=r"finished result.*--force"):
        simulate(tiny(), tmp_path)
    assert contents(tmp_path) == before
    simulate(tiny(), tmp_path, force=True)
    assert set(contents(tmp_path)) == {
        *("summary.json", "scenario.toml", "report.html"),
        *("small/maps.fits", "small/spectra.fits", "small/controller.fits", "old/notes.txt"),
    }


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    simulate(tiny(), tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(saving, "write_json", fail)
    with pytest.raises(aosim.SimulationError, match="No space left"):
        simulate(tiny({"seed": 2}), tmp_path, force=True)
    assert contents(tmp_path) == before


def test_the_users_own_scenario_file_is_not_overwritten(tmp_path):
    (tmp_path / "scenario.toml").write_text("# mine")
    with pytest.raises(aosim.InputError, match=r"already holds scenario\.toml"):
        simulate(tiny(), tmp_path)


def test_two_runs_cannot_write_one_folder(tmp_path):
    with folder.staging(tmp_path, False) as files:
        (files / "summary.json").write_text("{}")
        with pytest.raises(aosim.InputError, match="another run"):
            simulate(tiny(), tmp_path)
    assert contents(tmp_path) == {"summary.json": b"{}"}


@pytest.mark.parametrize("name", ["file", "file/below"])
def test_a_file_is_no_folder(tmp_path, name):
    (tmp_path / "file").write_text("")
    with pytest.raises(aosim.InputError, match="folder"):
        simulate(tiny(), tmp_path / name)
