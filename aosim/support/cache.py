"""Keeps costly set-up on disk, under a key of everything that it depends on."""

import contextlib
import functools
import hashlib
import logging
import os
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import scipy

from aosim.errors import warn
from aosim.support import machine
from aosim.support.arrays import Array
from aosim.support.atomic import replacing

_MOST_BYTES = 4e9


def cache_folder() -> Path:
    """The cache's folder: $AOSIM_CACHE, or `aosim` in the user's cache."""
    chosen = os.environ.get("AOSIM_CACHE")
    if chosen:
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "aosim"


@functools.cache
def _code_version() -> str:
    """Changes with any line of the package, so that no entry outlives the code that made it."""
    digest = hashlib.sha256(f"{np.__version__} {scipy.__version__}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def cached(
    kind: str, inputs: object, build: Callable[[], Mapping[str, Array]], notice: str = ""
) -> dict[str, Array]:
    """What `build` returns, read from the cache if it is there and whole.

    The repr of `inputs` must hold all that the result depends on. A `notice` tells the user of
    a slow build.
    """
    key = hashlib.sha256(f"{kind} {inputs!r} {_code_version()}".encode()).hexdigest()
    path = cache_folder() / f"aosim-{kind}-{key[:24]}.npz"
    # Damage can raise almost anything. The archive's checksums catch what would not.
    with contextlib.suppress(Exception), path.open("rb") as file, np.load(file) as entry:
        arrays = dict(entry)
        if str(arrays.pop("key")) == f"{key} {sorted(arrays)}":
            with contextlib.suppress(OSError):
                path.touch()
            return arrays
    if notice:
        logging.getLogger("aosim").info("%s, once for this instrument", notice)
    arrays = dict(build())
    machine.return_freed_memory()
    _store(path, arrays | {"key": np.array(f"{key} {sorted(arrays)}")})
    return arrays


def _store(path: Path, arrays: dict[str, Array]) -> None:
    """Add an entry, and prune the oldest."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            np.savez(file, allow_pickle=False, **arrays)
    except OSError as error:
        warn(
            f"The cache in {path.parent} cannot be written ({error.strerror}), so every run "
            "repeats its set-up. Point AOSIM_CACHE at a folder that you can write."
        )
    with contextlib.suppress(OSError):  # another run may be pruning too
        total = 0
        entries = [*path.parent.glob("aosim-*.npz"), *path.parent.glob("aosim-*.partial")]
        for entry in sorted(entries, key=lambda p: -p.stat().st_mtime):
            total += entry.stat().st_size
            if total > _MOST_BYTES and entry != path:
                entry.unlink()


def digest(*arrays: Array) -> str:
    """A digest of the arrays' contents."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()
