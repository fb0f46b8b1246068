"""The entry functions behind one signature, `fit(tensor, rank, **options)`."""

import inspect
from functools import partial

import pytest

import gpucpd

DECOMPOSITIONS = {
    "cpd": gpucpd.cpd,
    "als": gpucpd.als,
    "cg": gpucpd.cg,
    "dcpd": gpucpd.dcpd,
    **{f"dcpd-{name}": partial(gpucpd.dcpd, rank1=name) for name in ("thosvd", "ce", "als")},
}
RANK_1 = {
    "thosvd": gpucpd.thosvd,
    "seroap": gpucpd.seroap,
    "ce": gpucpd.ce,
    "best_rank1": partial(gpucpd.best_rank1, n_starts=3),
}


class Entry:
    def __init__(self, name):
        self.name, self.function = name, (DECOMPOSITIONS | RANK_1)[name]
        self.options = set(inspect.signature(self.function).parameters)
        self.needs_order_3 = name in ("ce", "dcpd-ce")

    def __repr__(self):
        return self.name

    def rank(self, wanted):
        """The rank that it fits when asked for `wanted`."""
        return wanted if "rank" in self.options else 1

    def __call__(self, tensor, rank, **options):
        return self.function(tensor, *[rank][: "rank" in self.options], **options)

    def briefly(self, tensor, rank, **options):
        """A few iterations, for what must hold whether or not a fit has converged."""
        budget = {"tol": 0, "max_iter": 3} if "tol" in self.options else {}
        return self(tensor, rank, **budget | options)


ENTRIES = [Entry(name) for name in DECOMPOSITIONS | RANK_1]


def each_entry(taking="tensor", *, any_order=False):
    """Run a test with `fit` as each entry function that takes this argument."""
    chosen = [e for e in ENTRIES if taking in e.options and not (any_order and e.needs_order_3)]
    return pytest.mark.parametrize("fit", chosen, ids=repr)


ignore_degeneracy = pytest.mark.filterwarnings("ignore::gpucpd.DegeneracyWarning")
