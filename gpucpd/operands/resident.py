"""An operand that is one array on the host, contracted with as little Python as can be."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import Factors, balanced_cut
from gpucpd.operands.operand import Contraction, Operand


class Resident(Operand):
    """Its cells are scaled already. The first or the last modes in storage take one product."""

    def contraction(self, factors: Mapping[int, Host]) -> Contraction:
        if (plan := _plan(self.layout, self.shape, tuple(factors))) is None:
            return self.contract(factors)
        cells = self.source.whole.values.reshape(-1, 1, *plan.matrix)  # type: ignore[attr-defined]
        thin = _khatri_rao_rows(factors, plan.given)
        return _Half(thin @ (cells if plan.leads else cells.mT), plan.kept, self.shape)

    def mttkrps(self, factors: Factors) -> Factors:
        cut = balanced_cut(self.source.shape[1:])
        first, last = (
            self.contraction({n: factors[n] for n in half})
            for half in (self.layout[cut:], self.layout[:cut])
        )
        return [
            (first if n in first.modes else last).mttkrp(factors, n) for n in range(len(factors))
        ]


class _Plan(NamedTuple):
    given: tuple[int, ...]
    kept: tuple[int, ...]
    leads: bool
    """Whether the given modes come first in storage."""
    matrix: tuple[int, int]


@lru_cache(maxsize=256)
def _plan(layout: tuple[int, ...], shape: tuple[int, ...], modes: tuple[int, ...]) -> _Plan | None:
    leads = layout[0] in modes
    cut = len(modes) if leads else len(layout) - len(modes)
    head, tail = layout[:cut], layout[cut:]
    given, kept = (head, tail) if leads else (tail, head)
    if set(given) != set(modes):
        return None
    matrix = math.prod(shape[n] for n in head), math.prod(shape[n] for n in tail)
    return _Plan(given, kept, leads, matrix)


class _Half(NamedTuple):
    values: Host
    """`(members, starts, R, cells of modes)`."""
    modes: tuple[int, ...]
    shape: tuple[int, ...]

    def mttkrp(self, factors: Sequence[Host] | Mapping[int, Host], mode: int) -> Host:
        values, at, lead = self.values, self.modes.index(mode), self.values.shape[:3]
        if after := self.modes[at + 1 :]:
            rows = _khatri_rao_rows(factors, after)
            values = (values.reshape(*lead, -1, rows.shape[-1]) @ rows[..., None])[..., 0]
        if before := self.modes[:at]:
            rows = _khatri_rao_rows(factors, before)
            values = (rows[..., None, :] @ values.reshape(*lead, rows.shape[-1], -1))[..., 0, :]
        return values.mT


def _khatri_rao_rows(factors: Sequence[Host] | Mapping[int, Host], modes: tuple[int, ...]) -> Host:
    """Conjugated and transposed."""
    rows = factors[modes[0]].mT
    for mode in modes[1:]:
        rows = (rows[..., None] * factors[mode].mT[..., None, :]).reshape(*rows.shape[:3], -1)
    return rows.conj()
