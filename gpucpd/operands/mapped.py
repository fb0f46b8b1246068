"""Reading a `numpy.memmap` without a copy, and without its pages staying resident."""

import errno
import mmap
import sys
from typing import Any

import numpy as np

from gpucpd.backend.transfer import Host

# Linux's MADV_POPULATE_READ, which Python does not name. It reads pages in, and reports a failure
# as an error where a mere access would kill the process with SIGBUS.
_POPULATE_READ = 22

# The kernel maps up to a huge page around what is touched, so pages are released in such units.
_HUGE_PAGE = 2**21


class Mapping:
    """The file mapping behind an array, and control over which of its pages are in memory."""

    def __init__(self, mapping: mmap.mmap, offset: int, releasable: bool) -> None:
        self.mapping, self.offset, self.releasable = mapping, offset, releasable
        self.address = np.frombuffer(mapping, dtype=np.uint8).ctypes.data

    @classmethod
    def behind(cls, array: Any) -> "Mapping | None":
        """The mapping of a memmap, or of any view of one."""
        while isinstance(array, np.ndarray) and isinstance(array.base, np.ndarray):
            array = array.base
        if not isinstance(array, np.memmap) or not isinstance(array.base, mmap.mmap):
            return None
        offset = array.offset - array.offset % mmap.ALLOCATIONGRANULARITY
        # Releasing a copy-on-write page would discard the caller's changes.
        return cls(array.base, offset, array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"))

    def fetch(self, view: Host) -> Host:
        """Have the cells of `view` read in."""
        if view.flags.c_contiguous:
            self._populate(view)
            return view
        copy = np.empty(view.shape, view.dtype)
        self._gather(view, copy)
        return copy

    def release(self, view: Host) -> None:
        """Drop the pages of `view` from this process; the system may keep them cached."""
        start, stop = self._span(view)
        if self.releasable and 0 <= start < len(self.mapping):
            start = max(start - _HUGE_PAGE, 0) // mmap.PAGESIZE * mmap.PAGESIZE
            self.mapping.madvise(mmap.MADV_DONTNEED, start, stop - start)

    def _gather(self, view: Host, out: Host) -> None:
        """Copy scattered cells a stretch at a time, so that the pages between are never held."""
        start, stop = self._span(view)
        if view.ndim > 1 and stop - start > max(2 * view.nbytes, _HUGE_PAGE):
            for part, out_part in zip(view, out, strict=True):
                self._gather(part, out_part)
            return
        self._populate(view)
        out[...] = view
        self.release(view)

    def _populate(self, view: Host) -> None:
        start, stop = self._span(view)
        if self.offset + stop > self.mapping.size():
            raise OSError(f"the file is truncated: it ends at byte {self.mapping.size()}")
        if sys.platform == "linux":
            start -= start % mmap.PAGESIZE
            try:
                self.mapping.madvise(_POPULATE_READ, start, stop - start)
            except OSError as error:
                if error.errno != errno.EINVAL:  # kernels before 5.14 read on access instead
                    raise OSError(f"the file is truncated or unreadable ({error})") from error

    def _span(self, view: Host) -> tuple[int, int]:
        low, high = np.lib.array_utils.byte_bounds(view)
        return low - self.address, high - self.address
