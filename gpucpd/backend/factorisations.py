"""Each library's factorisations, in the form that waits least, or the host's where it has none."""

from typing import Any

import array_api_compat as compat
import numpy as np

from gpucpd.backend.arrays import Array, namespace, on_host
from gpucpd.backend.transfer import to_host, upload

# PyTorch reads a status code back after each of these, except in their `_ex` forms.
_UNCHECKED = {"cholesky", "inv", "solve"}


def factorise(name: str, matrix: Array, *others: Array) -> Any:
    """`linalg.<name>(matrix, *others)`. A device may answer a singular matrix with junk."""
    if on_host(matrix):
        return getattr(np.linalg, name)(matrix, *others)
    try:
        if name in _UNCHECKED and compat.is_torch_array(matrix):
            import torch

            return getattr(torch.linalg, f"{name}_ex")(matrix, *others)[0]
        return getattr(namespace(matrix).linalg, name)(matrix, *others)
    except NotImplementedError:  # as for `eigh` on Apple's MPS; the matrices are small
        answer = factorise(name, *map(to_host, (matrix, *others)))
    if isinstance(answer, tuple):
        return tuple(upload(part, matrix) for part in answer)
    return upload(answer, matrix)
