"""Canonical polyadic tensor decomposition on NumPy, CuPy and PyTorch.

Only the names in `__all__` are public.
"""

from gpucpd.analysis.consistency import core_consistency
from gpucpd.analysis.matching import match_score
from gpucpd.analysis.plots import plot_components, plot_convergence, plot_scan
from gpucpd.analysis.scan import scan_ranks
from gpucpd.api.decompositions import als, cg, dcpd
from gpucpd.api.default import cpd
from gpucpd.api.rank1 import best_rank1, ce, seroap, thosvd
from gpucpd.io import load
from gpucpd.model.result import CPResult, load_result
from gpucpd.model.status import ConvergenceWarning, DegeneracyWarning, Status

__version__ = "0.1.0"

__all__ = [
    "CPResult",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "Status",
    "als",
    "best_rank1",
    "ce",
    "cg",
    "core_consistency",
    "cpd",
    "dcpd",
    "load",
    "load_result",
    "match_score",
    "plot_components",
    "plot_convergence",
    "plot_scan",
    "scan_ranks",
    "seroap",
    "thosvd",
]
