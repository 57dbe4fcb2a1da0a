"""The memory that a container or a batch job has left, which psutil does not see."""

import os
from collections.abc import Iterator
from pathlib import Path

# The files of a limit and of what is in use, in versions 2 and 1 of Linux's control groups
_FILES = (
    ("memory.max", "memory.current"),
    ("memory.high", "memory.current"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes"),
)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _groups(membership: Path, root: Path) -> Iterator[Path]:
    """This process's control group and all around it, as each may have a limit."""
    yield from (root, root / "memory")
    for line in _text(membership).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own = Path(name.lstrip("/"))
            yield from (root / controllers / group for group in (own, *own.parents))


def left_in_groups(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> list[int]:
    left = []
    for group in set(_groups(membership, root)):
        for limit, used in ((_text(group / name) for name in names) for names in _FILES):
            if limit.isdigit():
                counts = dict(line.split()[:2] for line in _text(group / "memory.stat").splitlines())
                # Cached files count as used, but give way.
                cached = sum(
                    int(counts.get(f"total_{kind}", counts.get(kind, 0))) for kind in ("active_file", "inactive_file")
                )
                left.append(max(int(limit) - max(int(used or 0) - cached, 0), 0))
    return left


def left_in_job(in_use: int) -> list[int]:
    """Slurm may enforce its limit without a control group."""
    node, each, cpus = (os.environ.get(f"SLURM_{name}", "") for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE"))
    megabytes = int(node) if node.isdigit() else int(each) * int(cpus) if each.isdigit() and cpus.isdigit() else 0
    return [max(megabytes * 2**20 - in_use, 0)] if megabytes else []
