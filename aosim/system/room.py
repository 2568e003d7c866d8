"""Refuses work that does not fit in this machine's memory or on its disk."""

from pathlib import Path

from aosim.errors import InputError
from aosim.support import machine
from aosim.system.memory import SMALLER


def require_memory(source: str, needed: float, processes: int = 1) -> None:
    """Refuse the work of a `source` whose `processes` need more bytes than are free."""
    free = machine.free_memory_for(processes)
    if needed <= free:
        return
    cure = f"{machine.more_memory()}, or {SMALLER}"
    fitting = int(free / needed * processes)
    if fitting:
        cure = f"That is for {processes} workers. Use no more than --workers {fitting}"
    raise InputError(
        f"{source}: needs about {machine.size_text(needed)} of memory, and "
        f"{machine.size_text(free)} is free. {cure}."
    )


def require_card(source: str, needed: float, free: float) -> None:
    """Refuse the work of a `source` that needs more bytes than are `free` on its GPU."""
    if needed > free:
        raise InputError(
            f"{source}: needs about {machine.size_text(needed)} of memory on the GPU, and "
            f"{machine.size_text(free)} is free. Use --device cpu, or {SMALLER}."
        )


def require_disk(
    source: str, needed: float, out: Path | None, fewer: str = "fewer realizations"
) -> None:
    """Refuse work that needs more bytes than the disk of the folder `out` has free."""
    if out is None:
        return
    free = machine.free_disk(out)
    if needed > free:
        raise InputError(
            f"{source}: needs about {machine.size_text(needed)} of disk, and {out} has "
            f"{machine.size_text(free)} free. Use a larger stride or fewer streams in [record], a "
            f"shorter duration, {fewer}, or another disk."
        )
