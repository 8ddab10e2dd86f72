"""Buffers for messages."""

import mmap
from contextlib import suppress

_MAPPED_FROM = 4 << 20


def allocate(size: int) -> memoryview:
    """A writable buffer. A large one takes up memory only as it is filled."""
    if size < _MAPPED_FROM:
        return memoryview(bytearray(size))
    if not hasattr(mmap, "MAP_PRIVATE"):  # Windows
        return memoryview(mmap.mmap(-1, size))
    region = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):
        region.madvise(mmap.MADV_HUGEPAGE)  # page faults otherwise cost more than the copy itself
    return memoryview(region)
