"""Canonical polyadic tensor decomposition on NumPy, CuPy and PyTorch."""
