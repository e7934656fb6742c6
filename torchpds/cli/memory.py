"""Tunes the allocator of a process that is ours."""

import ctypes
import platform


def keep_freed_memory() -> None:
    """glibc hands each step's memory back to the system, and faulting it in again is slow."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, library = -1, -3, ctypes.CDLL(None)
        library.mallopt(trim_threshold, 2**29)
        library.mallopt(mmap_threshold, 2**25)


def release_freed_memory() -> None:
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
