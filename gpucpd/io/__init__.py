"""Files: reading tensors with their labels, and exporting models."""

from gpucpd.io.reading import Description, TensorInfo, describe, load

__all__ = ["Description", "TensorInfo", "describe", "load"]
