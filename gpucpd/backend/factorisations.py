"""Each library's factorisations, in the form that waits least, or the host's where it has none."""

from typing import Any

import array_api_compat as compat
import numpy as np

from gpucpd.backend.arrays import Array, namespace, on_host
from gpucpd.backend.transfer import Host, to_host, upload

# PyTorch reads a status code back after each of these, except in their `_ex` forms.
_UNCHECKED = {"cholesky", "inv", "solve"}


def factorise(name: str, matrix: Array, *others: Array) -> Any:
    """`linalg.<name>(matrix, *others)`. A device may answer a singular matrix with junk."""
    if on_host(matrix):
        return (_solve_or_nan if name == "solve" else getattr(np.linalg, name))(matrix, *others)
    try:
        if name in _UNCHECKED and compat.is_torch_array(matrix):
            import torch

            return getattr(torch.linalg, f"{name}_ex")(matrix, *others)[0]
        return getattr(namespace(matrix).linalg, name)(matrix, *others)
    except (NotImplementedError, np.linalg.LinAlgError):
        # Apple's MPS lacks `eigh`, and a wrapper of NumPy raises as NumPy does. These are small.
        answer = factorise(name, *map(to_host, (matrix, *others)))
    if isinstance(answer, tuple):
        return tuple(upload(part, matrix) for part in answer)
    return upload(answer, matrix)


def _solve_or_nan(matrix: Host, right: Host) -> Host:
    """NumPy refuses a whole stack for one pivot that rounds to zero, which depends on the CPU."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return np.full_like(right, np.nan)
    return np.stack([_solve_or_nan(*system) for system in zip(matrix, right, strict=True)])
