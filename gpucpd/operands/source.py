"""Where an operand's cells come from: anything that can sum a kernel over its blocks."""

from abc import ABC, abstractmethod
from collections.abc import Collection

from gpucpd.backend.arrays import Array
from gpucpd.backend.transfer import Host
from gpucpd.operands.blocks import Kernel

ELEMENTWISE = 8.0
"""The `growth` of a kernel that makes a few arrays of its block's size."""

NO_TEMPORARIES = 2.0**-30
"""The `growth` of a kernel that makes none, and so takes the largest blocks."""


class Source(ABC):
    """A stack of tensors that can apply a kernel to each of its blocks."""

    shape: tuple[int, ...]
    """The number of members, then the size of each mode in storage order."""
    like: Array
    """An empty array with the type and device of the work."""
    workspace: int
    """The cells that a temporary or a result may take."""
    bytes_read = 0
    """How much has been fetched from storage so far."""
    is_one_block = False
    """Whether a kernel that makes no temporaries is given the whole stack at once."""
    threads = 1
    """How many of its own it runs a kernel on."""
    sequential = False
    """Whether blocks are slabs of the slowest mode, so that contracting it alone is slow."""

    @abstractmethod
    def run(self, kernel: Kernel, growth: float, whole: Collection[int] = ()) -> list[Array]:
        """Sum `kernel` over blocks that span the modes in `whole`.

        `growth` is the size of the kernel's temporaries as a multiple of its block's.
        """

    @property
    def largest_partial(self) -> int:
        """The most cells that a contraction should leave, where there is a choice."""
        return self.workspace

    def can_span(self, modes: Collection[int]) -> bool:
        """Whether `run` may be asked for blocks that span these modes."""
        return True

    def take(self, members: Host) -> "Source | None":
        """Some of the members, if they can be had cheaply."""
        return None
