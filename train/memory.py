"""Whether the host's memory holds a model. Every command imports this file, so it imports no torch."""

import os
import resource
from contextlib import suppress
from pathlib import Path

CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def host_memory() -> int:
    """The most bytes that this process can have: the machine's, the container's or `ulimit -v`."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for file in CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


def is_out_of_memory(error: BaseException) -> bool:
    """torch has a class for it on a GPU, but raises a plain RuntimeError on the CPU."""
    on_cpu = isinstance(error, RuntimeError) and any(
        words in str(error) for words in ("DefaultCPUAllocator", "std::bad_alloc")
    )
    return on_cpu or isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError"
