"""The cores and memory that this process may use. In a container or job, psutil sees the host."""

import os
import re
from collections.abc import Iterator
from math import ceil
from pathlib import Path, PurePosixPath

import psutil

ROOT = Path("/")

# The files of a control group's limit and of its use: version 2, its throttle, and version 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current"),
    ("memory.high", "memory.current"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes"),
)


def usable_cores() -> int:
    """Physical cores, within the affinity and any CPU quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [allowed or 1, psutil.cpu_count(logical=False) or allowed or 1]
    for group in _control_groups("cpu"):
        words = _words(group / "cpu.max") or [
            *_words(group / "cpu.cfs_quota_us"),
            *_words(group / "cpu.cfs_period_us"),
        ]
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            limits.append(ceil(int(words[0]) / int(words[1])))
    return min(limits)


def free_bytes() -> int:
    """What can still be allocated, on the host and within every control group above us."""
    free = [psutil.virtual_memory().available]
    for group in _control_groups("memory"):
        for limit_file, use_file in _MEMORY_FILES:
            if (limit := _number(group / limit_file)) is not None:
                used = (_number(group / use_file) or 0) - _cached_bytes(group)
                free.append(max(limit - max(used, 0), 0))
    return int(min(free))


def _cached_bytes(group: Path) -> int:
    """Cached files count as used, but the kernel gives them up on demand."""
    words = _words(group / "memory.stat")
    stat = dict(zip(words[::2], words[1::2], strict=False))
    names = ("active_file", "inactive_file")
    return sum(int(stat.get(f"total_{name}", stat.get(name, 0))) for name in names)


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it: a job's limit is often there."""
    memberships = [line.split(":", 2) for line in _lines(ROOT / "proc/self/cgroup")]
    for line in _lines(ROOT / "proc/self/mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        if not system or system[0] not in ("cgroup", "cgroup2"):
            continue
        wanted = controller if system[0] == "cgroup" else ""
        if wanted and wanted not in system[-1].split(","):
            continue
        mounted, folder = (_unescaped(word) for word in mount[3:5])
        for *_, controllers, path in memberships:
            if wanted in controllers.split(","):
                # A container may be shown only its own part of the tree.
                own = PurePosixPath(path)
                below = own.relative_to(mounted) if own.is_relative_to(mounted) else PurePosixPath()
                yield from (ROOT / folder.lstrip("/") / part for part in (below, *below.parents))


def _unescaped(word: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), word)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text("utf-8", errors="surrogateescape").splitlines()
    except OSError:
        return []


def _words(path: Path) -> list[str]:
    return " ".join(_lines(path)).split()


def _number(path: Path) -> int | None:
    """None for a file that is absent, or says "max"."""
    words = _words(path)
    return int(words[0]) if words and words[0].isdigit() else None
