"""What a result remembers of the problem that it solves, for `project` and `uncertainty`."""

from typing import Any, NamedTuple


class Setting(NamedTuple):
    loss: str = "squared"
    nonneg: tuple[int, ...] = ()
    fixed: tuple[int, ...] = ()
    constraints: tuple[str, ...] = ()
    """Each as its kind, its modes and any number, such as `smooth:1:0.1` or `known:2:1`."""
    scale: Any = 0.0
    """The robust loss's c, in the tensor's units; for a stack, one for each member."""
