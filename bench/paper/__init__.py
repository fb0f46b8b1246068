"""The experiments of arXiv:1508.05273, redone. Run ``python -m bench.paper --help``."""
