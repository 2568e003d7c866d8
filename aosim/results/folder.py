"""Keeps a result folder either finished or plainly not.

Everything is written to a hidden folder inside it and moved up at the end, the summary last.
A result that is being replaced stays whole until then.
"""

import contextlib
import errno
import json
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from aosim.errors import InputError, SimulationError
from aosim.results.types import FORMAT

SUMMARY = "summary.json"
SCENARIO = "scenario.toml"
REPORT = "report.html"
MAPS = "maps.fits"
SPECTRA = "spectra.fits"
STREAMS = "streams.zarr"
COMPARISON = "compare.json"
SUBTRACTION = "subtract.json"
EVALUATION = "evaluation.json"
SUBTRACTED = "subtracted.fits"
CONTROLLER = "controller.fits"
FIRST_CONTROLLER = "first_controller.fits"
EPISODES = "episodes.zarr"
SETUP = "setup.npz"
HIDDEN = ".unfinished"
CASE_FILES = MAPS, SPECTRA, STREAMS, CONTROLLER, FIRST_CONTROLLER
_OWN_FILES = *CASE_FILES, COMPARISON, SUBTRACTION, SUBTRACTED, EPISODES, SETUP, EVALUATION, REPORT


def require_free(out: Path, entries: Iterable[str], force: bool) -> None:
    """Refuse to write over a finished result, or over any of `entries`, without `force`."""
    try:
        if out.exists() and not out.is_dir():
            raise InputError(f"{out}: is a file. Give a folder for the result.")
        taken = [name for name in entries if (out / name).exists()]
    except OSError as error:
        raise _unwritable(out, error) from None
    if taken and not force:
        what = "a finished result" if SUMMARY in taken else taken[0]
        raise InputError(f"{out}: already holds {what}. Choose another folder, or use --force.")


def _unwritable(out: Path, error: OSError) -> InputError:
    return InputError(f"{out}: cannot be written ({error.strerror}). Choose another folder.")


@contextlib.contextmanager
def staging(out: Path, force: bool) -> Iterator[Path]:
    """A folder to write in, whose files move to `out` if the block ends without an error."""
    with _private(out) as files:
        require_free(out, [SUMMARY], force)  # another run may have finished since the first look
        yield files
        remove_result(out, files)
        move_up(files, out)


@contextlib.contextmanager
def amending(out: Path) -> Iterator[Path]:
    """A folder to write in, whose files are added to the finished result in `out`."""
    with _private(out) as files:
        yield files
        move_up(files, out)


@contextlib.contextmanager
def locked(out: Path, cure: str) -> Iterator[None]:
    """Keep other processes out of the folder. `cure` is what to say if its disk is full."""
    hidden = out / HIDDEN
    is_new = not out.exists()
    lock = FileLock(hidden / "lock")
    try:
        hidden.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{out}: another run is writing here. Choose another folder.") from None
    except OSError as error:
        raise _unwritable(out, error) from None
    try:
        yield
    except OSError as error:
        if error.errno == errno.ENOMEM:
            raise MemoryError from error
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            cure = "Check that folder and its disk, and run again."
        cause = error.strerror or error
        raise SimulationError(
            f"{out}: the result could not be written ({cause}). {cure}"
        ) from error
    finally:
        with contextlib.suppress(OSError):
            (hidden / "lock").unlink()
        lock.release()
        for path in [hidden, out] if is_new else [hidden]:
            with contextlib.suppress(OSError):
                path.rmdir()  # only if nothing was left in it


@contextlib.contextmanager
def _private(out: Path) -> Iterator[Path]:
    files = out / HIDDEN / "files"
    with locked(out, "Make room or choose another folder, and run again."):
        try:
            shutil.rmtree(files, ignore_errors=True)  # what a killed command left
            files.mkdir()
            yield files
        finally:
            shutil.rmtree(files, ignore_errors=True)


def read_summary(out: Path) -> dict[str, Any]:
    """The summary of the finished result in `out`."""
    if not (out / SUMMARY).is_file():
        raise InputError(
            f"{out}: holds no finished result, as it has no {SUMMARY}. If its run was "
            "interrupted, run it again with --resume."
        )
    try:
        summary = dict(json.loads((out / SUMMARY).read_bytes()))
        is_newer = summary["format"] > FORMAT
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(out, error) from None
    if is_newer:
        raise InputError(f"{out}: has the newer format {summary['format']}. Upgrade aosim.")
    return summary


def damaged(out: Path, cause: Exception) -> InputError:
    """The error for a result that cannot be read."""
    return InputError(f"{out}: is damaged ({cause}). Restore it, or run it again.")


def _old_case_folders(out: Path) -> list[Path]:
    try:
        names = {case["name"] for case in json.loads((out / SUMMARY).read_bytes())["cases"]}
    except (OSError, ValueError, KeyError, TypeError):
        return []
    return [path for path in out.iterdir() if path.name in names and path.is_dir()]


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def remove_result(out: Path, files: Path) -> None:
    """Remove an old result's own files, and any store that one in `files` will replace."""
    old_cases = _old_case_folders(out)
    had_result = (out / SUMMARY).exists()
    _remove(out / SUMMARY)
    for old in [*old_cases, out] if had_result else old_cases:
        for name in _OWN_FILES:
            _remove(old / name)
        with contextlib.suppress(OSError):
            old.rmdir()
    for store in [*files.glob("*.zarr"), *files.glob("*/*.zarr")]:
        _remove(out / store.relative_to(files))


def move_up(files: Path, out: Path) -> None:
    """Merge `files` into `out`, with those that describe others after them."""
    for source in sorted(files.iterdir(), key=lambda path: (path.name == SUMMARY, path.is_file())):
        target = out / source.name
        if source.is_dir() and target.is_dir():
            move_up(source, target)
            continue
        if source.is_dir() or target.is_dir():
            _remove(target)
        source.replace(target)
