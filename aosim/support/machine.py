"""What this process may use, and where it is installed."""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
#: The files with a group's limit and use of memory, and the prefix in memory.stat: v2, then v1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def package_data(name: str) -> Path:
    """A folder that the wheel carries inside the package, and a checkout keeps beside it."""
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, whose limits all apply."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            root = _GROUPS / (controllers and controller)
            group = Path(name.lstrip("/"))
            yield from (root / path for path in (group, *group.parents))


def _numbers(*paths: Path) -> list[int]:
    """The numbers in some files, or none if a file is absent or says "max"."""
    try:
        return [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def cores() -> int:
    """Processor cores that this process may run on, and has the quota to keep busy."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [count or 1]
    for group in _control_groups("cpu"):
        older = group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        quota = _numbers(group / "cpu.max") or _numbers(*older)
        if quota and quota[0] > 0:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def _free_in_groups() -> float:
    free = math.inf
    for group in _control_groups("memory"):
        for limit_file, use_file, prefix in _MEMORY_FILES:
            limit = _numbers(group / limit_file)
            if limit:
                used = sum(_numbers(group / use_file))
                with contextlib.suppress(OSError):  # cached files give way, so they count as free
                    facts = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                    used -= sum(int(facts.get(f"{prefix}{x}active_file", 0)) for x in ("", "in"))
                free = min(free, limit[0] - max(used, 0))
    return free


def _free_address_space() -> float:
    """What `ulimit -v` leaves. Unlike the other limits, each process has it to itself."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    is_set = limit != resource.RLIM_INFINITY
    return limit - psutil.Process().memory_info().vms if is_set else math.inf


def _free_to_share() -> float:
    return min(psutil.virtual_memory().available, _free_in_groups())


def free_memory() -> int:
    """Bytes that can be allocated without swapping, or passing a limit of a cgroup or a shell."""
    return max(0, int(min(_free_to_share(), _free_address_space())))


def free_memory_for(processes: int) -> int:
    """Bytes that so many processes like this one can allocate between them."""
    if _free_address_space() == math.inf:
        return free_memory()
    return int(min(_free_to_share(), processes * free_memory()))


def return_freed_memory() -> None:
    """Give the system back what has been freed, which glibc otherwise keeps for each thread."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    if trim:
        trim(ctypes.c_size_t(0))


def more_memory() -> str:
    """How to get more memory here, as the start of a sentence."""
    if _free_address_space() < _free_to_share():
        return "Raise the limit of ulimit -v"
    if _free_in_groups() < psutil.virtual_memory().available:
        return "Raise the memory limit of this job or container (its cgroup), as with sbatch --mem"
    return "Free some memory"


def free_disk(folder: Path) -> int:
    """Bytes free where `folder` is or would be made."""
    folder = folder.absolute()
    return int(
        psutil.disk_usage(str(next(p for p in (folder, *folder.parents) if p.exists()))).free
    )


def size_text(size: float) -> str:
    """A size in bytes, as text for people to read."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
