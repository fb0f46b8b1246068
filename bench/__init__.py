"""Benchmarks of gpucpd beside TensorLy and pyttb. Run ``python -m bench --help``."""
