"""The limits that a container or a batch system sets, through Linux's control groups (v1 or v2)."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of a process's group and of those above it, whose limits bind too."""
    try:
        memberships = (process / "cgroup").read_text(errors="replace").splitlines()
        mounts = (process / "mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return
    paths = {
        name: PurePosixPath(path)
        for _, names, path in (line.split(":", 2) for line in memberships)
        for name in names.split(",")
    }
    for fields in map(str.split, mounts):
        root, folder, kind, options = fields[3], Path(fields[4]), fields[-3], fields[-1].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and controller in options):
            yield folder  # A container has its own group mounted as the top one.
            path = paths.get("" if kind == "cgroup2" else controller)
            if path and path.is_relative_to(root):
                for part in path.relative_to(root).parts:
                    yield (folder := folder / part)


def _words(folder: Path, *names: str) -> list[str]:
    """Read those of the files that exist."""
    words = []
    for name in names:
        with contextlib.suppress(OSError):
            words += (folder / name).read_text().split()
    return words


def cpu_quotas(process: Path = _PROCESS) -> Iterator[float]:
    """Yield each quota that applies, in cores."""
    for group in _groups(process, "cpu"):
        match _words(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota.isdigit():
                yield int(quota) / int(period)


def memory_left(process: Path = _PROCESS) -> Iterator[int]:
    """Yield the bytes left under each limit that applies. Cached files give way, and are free."""
    for group in _groups(process, "memory"):
        words = _words(group, "memory.stat")
        counts = dict(zip(words[::2], words[1::2], strict=False))
        cached = sum(
            int(counts.get(f"total_{kind}", counts.get(kind, 0)))
            for kind in ("active_file", "inactive_file")
        )
        used = sum(map(int, _words(group, "memory.current", "memory.usage_in_bytes")))
        for limit in _words(group, "memory.max", "memory.high", "memory.limit_in_bytes"):
            if limit.isdigit():
                yield max(int(limit) - used + cached, 0)
