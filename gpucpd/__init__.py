"""Canonical polyadic tensor decomposition on NumPy, CuPy and PyTorch.

The names in `__all__` and the module `constraints` are public. Each is imported on its first use.
"""

import importlib
from typing import TYPE_CHECKING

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
    "influence",
    "load",
    "load_result",
    "match_score",
    "plot_components",
    "plot_convergence",
    "plot_scan",
    "project",
    "scan_ranks",
    "seroap",
    "split_half",
    "thosvd",
    "uncertainty",
]

if TYPE_CHECKING:
    from gpucpd import constraints as constraints
    from gpucpd.analysis.component_plot import plot_components
    from gpucpd.analysis.consistency import core_consistency
    from gpucpd.analysis.error_bars import uncertainty
    from gpucpd.analysis.halves import split_half
    from gpucpd.analysis.matching import match_score
    from gpucpd.analysis.outliers import influence
    from gpucpd.analysis.plots import plot_convergence, plot_scan
    from gpucpd.analysis.projection import project
    from gpucpd.analysis.scan import scan_ranks
    from gpucpd.api.decompositions import als, cg, dcpd
    from gpucpd.api.default import cpd
    from gpucpd.api.rank1 import best_rank1, ce, seroap, thosvd
    from gpucpd.io import load
    from gpucpd.model.result import CPResult, load_result
    from gpucpd.model.status import ConvergenceWarning, DegeneracyWarning, Status
else:
    _EXPORTS = {
        "analysis.consistency": ["core_consistency"],
        "analysis.error_bars": ["uncertainty"],
        "analysis.halves": ["split_half"],
        "analysis.outliers": ["influence"],
        "analysis.projection": ["project"],
        "analysis.matching": ["match_score"],
        "analysis.component_plot": ["plot_components"],
        "analysis.plots": ["plot_convergence", "plot_scan"],
        "analysis.scan": ["scan_ranks"],
        "api.decompositions": ["als", "cg", "dcpd"],
        "api.default": ["cpd"],
        "api.rank1": ["best_rank1", "ce", "seroap", "thosvd"],
        "io": ["load"],
        "model.result": ["CPResult", "load_result"],
        "model.status": ["ConvergenceWarning", "DegeneracyWarning", "Status"],
    }

    def __getattr__(name: str) -> object:
        if name == "constraints":
            return importlib.import_module("gpucpd.constraints")
        for module, names in _EXPORTS.items():
            if name in names:
                return getattr(importlib.import_module(f"gpucpd.{module}"), name)
        raise AttributeError(f"module 'gpucpd' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
