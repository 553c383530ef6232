"""Refusing at once what cannot fit in memory."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

_ALWAYS_TRIED = 64 << 20
_UNKNOWN = 64 << 30  # Windows does not say.
_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def check_room(needed: float, what: str, way_out: str) -> None:
    if needed > _ALWAYS_TRIED and needed > (room := max(min(_rooms(), default=_UNKNOWN), 0)):
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, and this process has "
            f"room for {room / 2**30:,.1f}. {way_out}"
        )


def _rooms() -> Iterator[int]:
    """Yield the memory that the machine, the container and `ulimit` each leave the process."""
    try:
        import resource
    except ImportError:
        return
    page = resource.getpagesize()
    mapped = 0
    resident = 0
    data = 0
    with suppress(OSError):
        sizes = [page * int(size) for size in Path("/proc/self/statm").read_text().split()]
        mapped = sizes[0]
        resident = sizes[1]
        data = sizes[5]
    with suppress(ValueError):
        yield page * os.sysconf("SC_PHYS_PAGES") - resident
    for path in _limit_files():
        with suppress(OSError, ValueError):  # No limit is written as "max".
            yield int(path.read_text()) - resident
    for kind, held in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - held


def _limit_files() -> Iterator[Path]:
    """Yield where the process's control group, and each above it, may have a memory limit.

    A container mounts its own group as the root. A job of Slurm or systemd lies further down.
    """
    groups: dict[str, str] = {}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    # Version 2 of control groups names no controller.
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups.get(controller, "").lstrip("/"))
        yield from (_GROUPS / controller / one / name for one in (own, *own.parents))


def keep_freed_memory() -> None:
    """Make the allocator keep freed memory.

    By default glibc hands freed arrays back to the system, and pays a page fault for each page of
    the next. Once it has seen a block of nearly 32 MiB freed, it keeps up to twice that for reuse.
    This sets nothing: any array of that size has the same effect. It saves up to a tenth of a fit.
    """
    np.empty(31 << 20, np.uint8)
