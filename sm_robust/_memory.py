"""Refusing at once a request that could only end in swapping or a killed process."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")

# Bytes. Below this, reading the limits is a noticeable part of the work.
_NEGLIGIBLE = 2**26

# By the controller's name, which version 2 leaves empty: the file with the limit, and the
# entries of memory.stat for what cannot be dropped as a cache.
_CGROUP_FILES = {
    "": ("memory.max", ("anon", "shmem")),
    "memory": ("memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


def require_memory(floats: int, way_out: str) -> None:
    """Raise MemoryError, with the advice `way_out`, unless this many doubles fit."""
    need = 8 * floats
    # Windows refuses oversized arrays by itself.
    if need < _NEGLIGIBLE or sys.platform == "win32":
        return
    free, limit = min([*_process_free(), *_cgroup_free()])
    if need > free:
        raise MemoryError(
            f"This needs about {need / 2**30:,.2f} GiB, and {limit} leaves "
            f"{max(free, 0) / 2**30:,.2f} GiB. {way_out}"
        )


def _entry(path: Path, name: str) -> int:
    """The number after `name` in a file of the kernel's; zero where there is none."""
    with suppress(OSError):
        for line in path.read_text(errors="replace").splitlines():
            if line.split()[:1] == [name]:
                return int(line.split()[1])
    return 0


def _process_free() -> Iterator[tuple[int, str]]:
    """The bytes left on the machine and under `ulimit`."""
    import resource

    def used(name: str) -> int:
        return 1024 * _entry(_PROCESS / "status", name)

    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    yield installed - used("RssAnon:") - used("RssShmem:"), "the machine's memory"
    for kind, name, what in (
        (resource.RLIMIT_AS, "VmSize:", "the address-space limit (ulimit -v)"),
        (resource.RLIMIT_DATA, "VmData:", "the data limit (ulimit -d)"),
    ):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - used(name), what


def _cgroup_free() -> Iterator[tuple[int, str]]:
    """The bytes left in this process's control group, and in each one above it."""
    try:
        lines = (_PROCESS / "cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        _, controller, path = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit_file, usage = _CGROUP_FILES[controller]
        group = Path(path.lstrip("/"))
        # A container may see its own group as the root, whatever the path says.
        for folder in (_CGROUPS / controller / x for x in (group, *group.parents)):
            with suppress(OSError, ValueError):  # No such group, or "max".
                limit, stat = (
                    int((folder / limit_file).read_text()),
                    folder / "memory.stat",
                )
                # Version 1 states the least limit of all parents, even of unseen ones.
                limit = min(limit, _entry(stat, "hierarchical_memory_limit") or limit)
                used = sum(_entry(stat, name) for name in usage)
                yield limit - used, "the container's memory limit (cgroup)"
