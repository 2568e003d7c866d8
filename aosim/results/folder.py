"""Keeps a result folder either finished or plainly not.

Everything is written to a hidden folder inside it and moved up at the end, the summary last.
A result that is being replaced stays whole until then.
"""

import contextlib
import json
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from aosim.errors import InputError, SimulationError

SUMMARY = "summary.json"
SCENARIO = "scenario.toml"
REPORT = "report.html"
MAPS = "maps.fits"
SPECTRA = "spectra.fits"
STREAMS = "streams.zarr"
COMPARISON = "compare.json"
SUBTRACTION = "subtract.json"
SUBTRACTED = "subtracted.fits"

_STAGING = ".unfinished"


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
        _remove_result(out)
        _move_up(files, out)


@contextlib.contextmanager
def amending(out: Path) -> Iterator[Path]:
    """Like `staging`, for files that add to a finished result."""
    with _private(out) as files:
        yield files
        _move_up(files, out)


@contextlib.contextmanager
def _private(out: Path) -> Iterator[Path]:
    hidden, is_new = out / _STAGING, not out.exists()
    lock, files = FileLock(hidden / "lock"), hidden / "files"
    try:
        hidden.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{out}: another run is writing here. Choose another folder.") from None
    except OSError as error:
        raise _unwritable(out, error) from None
    try:
        shutil.rmtree(files, ignore_errors=True)  # what a killed run left
        files.mkdir()
        yield files
    except OSError as error:
        raise SimulationError(
            f"{out}: the result could not be written ({error.strerror or error}). "
            "Make room or choose another folder, and run again."
        ) from error
    finally:
        shutil.rmtree(hidden, ignore_errors=True)
        lock.release()
        if is_new:
            with contextlib.suppress(OSError):
                out.rmdir()  # only if nothing was published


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


def _remove_result(out: Path) -> None:
    """Remove an old result's own files, and leave all others alone."""
    old_cases, had_result = _old_case_folders(out), (out / SUMMARY).exists()
    _remove(out / SUMMARY)
    for old in old_cases + [out] * had_result:
        for name in (MAPS, SPECTRA, STREAMS, COMPARISON, SUBTRACTION, SUBTRACTED):
            _remove(old / name)
        with contextlib.suppress(OSError):
            old.rmdir()


def _move_up(files: Path, out: Path) -> None:
    for entry in sorted(files.iterdir(), key=lambda path: path.name == SUMMARY):
        for source in list(entry.iterdir()) if entry.is_dir() else [entry]:
            target = out / source.relative_to(files)
            target.parent.mkdir(exist_ok=True)
            if source.is_dir() or target.is_dir():
                _remove(target)
            source.replace(target)
