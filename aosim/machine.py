"""What this process may use, and where it is installed."""

import os
from pathlib import Path

import psutil

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def package_data(name: str) -> Path:
    """A folder that the wheel carries inside the package, and a checkout keeps beside it."""
    package = Path(__file__).parent
    return package / name if (package / name).is_dir() else package.parent / name


def cores() -> int:
    """Processor cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def free_memory() -> int:
    """Bytes that can be allocated without swapping or passing a container's limit."""
    free = int(psutil.virtual_memory().available)
    for name in _CONTAINER_LIMITS:
        try:
            free = min(free, int(Path(name).read_text()))
        except (OSError, ValueError):  # no container, or no limit
            continue
    return free


def free_disk(folder: Path) -> int:
    """Bytes free where `folder` is or would be made."""
    folder = folder.absolute()
    return int(
        psutil.disk_usage(str(next(p for p in (folder, *folder.parents) if p.exists()))).free
    )


def size_text(size: float) -> str:
    """A size in bytes, as text for people to read."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
