"""What becomes of freed memory."""

import ctypes

_LARGEST_KEPT = 30 * 2**20  # just under the most that glibc adapts to


def reuse_large_blocks() -> None:
    """Spare each frame the page faults of fresh memory, which cost more than decoding it.

    glibc returns freed memory to the kernel above twice the largest block that it has seen freed
    (M_MMAP_THRESHOLD in mallopt(3)), so it is shown a large one, whose pages are never touched.
    """
    bytes(_LARGEST_KEPT)


def release_freed_memory() -> None:
    """Give the heap's holes back to the kernel, before a stage whose arrays would not fit them."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
