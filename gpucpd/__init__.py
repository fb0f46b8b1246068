"""Canonical polyadic tensor decomposition on NumPy, CuPy and PyTorch.

Only the names in `__all__` are public.
"""

import importlib
from typing import TYPE_CHECKING

from gpucpd.api.decompositions import als, cg, dcpd
from gpucpd.api.default import cpd
from gpucpd.api.rank1 import best_rank1, ce, seroap, thosvd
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

if TYPE_CHECKING:
    from gpucpd.analysis.consistency import core_consistency
    from gpucpd.analysis.matching import match_score
    from gpucpd.analysis.plots import plot_components, plot_convergence, plot_scan
    from gpucpd.analysis.scan import scan_ranks
    from gpucpd.io import load
else:
    # The readers and the analysis are imported on first use, which keeps `import gpucpd` quick.
    _DEFERRED = {
        "core_consistency": "analysis.consistency",
        "load": "io",
        "match_score": "analysis.matching",
        "plot_components": "analysis.plots",
        "plot_convergence": "analysis.plots",
        "plot_scan": "analysis.plots",
        "scan_ranks": "analysis.scan",
    }

    def __getattr__(name: str) -> object:
        if name not in _DEFERRED:
            raise AttributeError(f"module 'gpucpd' has no attribute {name!r}")
        return getattr(importlib.import_module(f"gpucpd.{_DEFERRED[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
