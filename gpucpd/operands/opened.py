"""What is known of a tensor once it is open."""

from typing import NamedTuple

from gpucpd.backend.transfer import Host
from gpucpd.model.sparse import SparseTensor
from gpucpd.operands.operand import Operand


class Survey(NamedTuple):
    operand: Operand
    norm: Host
    """Of each member's observed cells, in the caller's units."""
    missing: int
    counts: list[Host]
    """For each mode, the observed cells of each slice, `(members, I_n)`; [] if none is missing."""
    listed: SparseTensor | None = None
    """The observed cells, if they were taken out of a dense tensor."""
