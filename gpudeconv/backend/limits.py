"""What a container or a batch system allows this process, from Linux control groups."""

import ctypes
import sys
from collections.abc import Iterator
from pathlib import Path


def cpu_quota(root: Path = Path("/")) -> float | None:
    """The CPUs' worth of time that the tightest enclosing group allows, if any is limited."""
    quotas = []
    for group in _groups(root, "cpu"):
        words = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if len(words) == 2 and all(word.isdecimal() for word in words):
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas, default=None)


def free_memory(root: Path = Path("/")) -> int:
    """Bytes that the machine has available, or the tightest enclosing group if that is less."""
    import psutil

    free = [psutil.virtual_memory().available]
    for group in _groups(root, "memory"):
        limit = _words(group / "memory.max") or _words(group / "memory.limit_in_bytes")
        used = _words(group / "memory.current") or _words(group / "memory.usage_in_bytes")
        if limit and used and limit[0].isdecimal():
            words = _words(group / "memory.stat")
            stat = dict(zip(words[::2], words[1::2], strict=False))
            # Cached files count as used, but give way.
            cached = sum(
                int(stat.get(f"total_{k}", stat.get(k, 0)))
                for k in ("inactive_file", "active_file")
            )
            free.append(int(limit[0]) - int(used[0]) + cached)
    return max(min(free), 0)


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """This process's group and all its ancestors, in cgroup v2 and v1."""
    for line in _words(root / "proc/self/cgroup"):
        _, _, rest = line.partition(":")
        controllers, _, path = rest.partition(":")
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            group = Path(path.lstrip("/"))
            yield from (mount / part for part in (group, *group.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def keep_no_freed_arrays() -> None:
    """From now on, glibc gives large blocks back at once, and keeps none for each thread."""
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(-3, 2**18)  # M_MMAP_THRESHOLD, which otherwise grows to 32 MB
