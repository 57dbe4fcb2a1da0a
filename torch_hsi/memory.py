"""Reuse of freed memory while a solver runs on a CPU.

glibc hands every large block back to the kernel when it is freed, so each new tensor is paid for in page faults,
which cost several times the arithmetic. Accelerators have caching allocators and need none of this.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4
_KEEP = {_MMAP_MAX: 0, _TRIM_THRESHOLD: -1}
# mallopt cannot be read back. These are where glibc's self-tuning ends once large blocks have been freed.
_USUAL = {_MMAP_MAX: 65536, _MMAP_THRESHOLD: 32 * 2**20, _TRIM_THRESHOLD: 64 * 2**20}
_SMALLEST_CUBE = 2**20

_tuned_by_user = any(
    name.startswith(("MALLOC_MMAP", "MALLOC_TRIM")) or (name == "GLIBC_TUNABLES" and "malloc" in value)
    for name, value in os.environ.items()
)
_libc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" and not _tuned_by_user else None
_lock = threading.Lock()
_users = 0


@contextmanager
def reuse_freed_memory(cube: Tensor) -> Iterator[None]:
    """Keep freed blocks inside this context if ``cube`` is large and on the CPU, and release them on leaving."""
    global _users
    if _libc is None or not cube.is_cpu or cube.numel() < _SMALLEST_CUBE:
        yield
        return
    with _lock:
        _users += 1
        for setting, value in _KEEP.items():
            _libc.mallopt(setting, value)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                for setting, value in _USUAL.items():
                    _libc.mallopt(setting, value)
                _libc.malloc_trim(0)


def release_idle_memory(cube: Tensor) -> None:
    """Give back kept blocks. Now and then one becomes too fragmented to reuse, which in a long loop would add up."""
    if _libc is not None and cube.is_cpu and cube.numel() >= _SMALLEST_CUBE:
        _libc.malloc_trim(0)
