"""A stack that is in memory, on the host or a device, in the type and order of the work."""

import math
from collections.abc import Collection, Sequence

from gpucpd.backend.arrays import Array, contiguous, on_host, zeros
from gpucpd.backend.transfer import Host, take_members
from gpucpd.operands.blocks import Block, Kernel, add_up
from gpucpd.operands.operand import Operand
from gpucpd.operands.resident import Resident
from gpucpd.operands.source import ELEMENTWISE, Source

LARGEST_BLOCK = 2**30
"""cuBLAS counts in 32 bits, so no call may see 2³¹ cells."""

# Temporaries this small are not worth avoiding. On a device each extra block costs launches.
_HOST_WORKSPACE, _DEVICE_WORKSPACE = 2**19, 2**25

# Elementwise work on the host is fastest while its arrays stay in the cache.
_CACHED_CELLS = 2**17


def block_cells(workspace: int, growth: float, like: Array) -> int:
    """The size of block at which a kernel's temporaries fit the workspace."""
    cells = min(workspace / growth, LARGEST_BLOCK)
    if on_host(like) and growth >= ELEMENTWISE:
        cells = min(cells, _CACHED_CELLS * ELEMENTWISE / growth)
    return max(int(cells), 1)


def default_workspace(cells: int, like: Array) -> int:
    """A quarter of the stack, or what is too little to matter."""
    floor = _HOST_WORKSPACE if on_host(like) else _DEVICE_WORKSPACE
    return min(max(cells // 4, floor), LARGEST_BLOCK)


class Dense(Source):
    """C-contiguous `values`, zero where `observed` is false. Its blocks are views."""

    def __init__(
        self,
        values: Array,
        observed: Array | None = None,
        workspace: int | None = None,
        weights: Array | None = None,
    ) -> None:
        self.whole = Block(values, observed, (), weights)
        self.shape, self.like = tuple(values.shape), zeros((0,), values)
        self.size = math.prod(self.shape)
        self.is_one_block = self.size <= LARGEST_BLOCK
        self.workspace = workspace or default_workspace(self.size, values)

    def run(self, kernel: Kernel, growth: float, whole: Collection[int] = ()) -> list[Array]:
        cells = block_cells(self.workspace, growth, self.like)
        if self.size <= cells:
            return [piece.array for piece in kernel(self.whole)]
        blocks = self.whole.split(cells, whole)
        return add_up(((block.tile, kernel(block)) for block in blocks), self.shape)

    def take(self, members: Host) -> "Dense | None":
        if self.size // self.shape[0] * len(members) > self.workspace:
            return None
        values, observed, _, weights = take_members(self.whole, members)
        return Dense(values, observed, self.workspace, weights)


def as_operand(
    cells: Array,
    energy: Array | None = None,
    lost: Array | None = None,
    workspace: int | None = None,
) -> Operand:
    """A small stack that is scaled already and has its modes in order, such as a core."""
    source = Dense(contiguous(cells), None, workspace)
    return operand_on(source, range(cells.ndim - 1), None, energy, lost)


def operand_on(
    source: Source,
    layout: Sequence[int],
    norm: Array | None,
    energy: Array | None = None,
    lost: Array | None = None,
) -> Operand:
    """The quickest kind of operand that can serve this source."""
    is_resident = isinstance(source, Dense) and on_host(source.like) and norm is None
    return (Resident if is_resident else Operand)(source, layout, norm, energy, lost)
