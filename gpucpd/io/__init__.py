"""Files: reading tensors with their labels, and exporting models."""

from gpucpd.io.reading import describe, load

__all__ = ["describe", "load"]
