"""Bro and Kiers's core consistency diagnostic, from projections of the tensor."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucpd.analysis.models import unit_model
from gpucpd.api.inputs import read_tensor
from gpucpd.api.job import running
from gpucpd.api.request import Options, checked
from gpucpd.backend.arrays import epsilon, is_complex
from gpucpd.backend.transfer import Host, to_host, upload
from gpucpd.operands.blocks import tiles
from gpucpd.operands.operand import Operand

# The arrays of a slab's size that exist at once, counted in cells of single precision.
_COPIES_OF_SLAB = 8


def core_consistency(
    tensor: Any,
    result: Any,
    *,
    mask: Any = None,
    device: str | None = None,
    memory_limit: int | str | None = None,
) -> float:
    """Measure, in percent, how well the data keeps to a model's components without mixing them.

    A CP model is a Tucker model whose core I has ones on its diagonal and zeros elsewhere. With G
    the least-squares core for the same factors, the measure is 100 (1 − ‖G − I‖² / R). It is near
    100 for a fitting model, and falls, often far below zero, once the rank is too high. Noise also
    lowers it at the right rank if components are much alike.

    Each weight is shared equally by the modes. Missing cells are filled from the model, so many of
    them flatter it. Where the rank exceeds a mode's size, many cores fit equally well, and G is
    the one nearest to I.

    Parameters
    ----------
    tensor : array
        Anything that `cpd` takes, but not a stack. Beyond the survey of its norm and gaps it is
        read once, or once for each slab of a core that does not fit in `memory_limit`.
    result : CPResult or (weights, factors)
        A model of it, ours or TensorLy's.
    mask, device, memory_limit
        As in `cpd`.

    Returns
    -------
    float

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 12, 2)))
    >>> tensor += 0.01 * rng.standard_normal(tensor.shape)
    >>> round(gpucpd.core_consistency(tensor, gpucpd.cpd(tensor, 2)))
    100
    """
    weights, units = unit_model(result, "the model")
    cells, shape = read_tensor(tensor, mask), tuple(map(len, units))
    if shape != cells.shape:
        raise ValueError(f"the model has shape {shape} and the tensor {cells.shape}")
    options = Options(device=device, memory_limit=memory_limit)
    request = checked("core_consistency", cells, len(weights), options)
    with running(request, gaps=True, keeps_slices=True) as job:
        operand = job.operand
        if any(map(np.iscomplexobj, (weights, *units))) and not is_complex(operand.like):
            raise TypeError("the model is complex but the tensor is real; make it complex too")
        return consistency(operand, weights / (job.norm[0] or 1), units)


def consistency(operand: Operand, weights: Host, units: Sequence[Host]) -> float:
    """The measure for a model at the operand's scale.

    G − I is the residual times the pseudo-inverse V S⁻¹ Uᴴ of each factor. V changes no norm and
    is left out, so the array that is summed has min(Iₙ, R) entries along each mode, not R.
    """
    factors = [unit * np.abs(weights) ** (1 / len(units)) for unit in units]
    factors[0] = factors[0] * np.sign(weights)
    dtype = to_host(operand.like).dtype

    def placed(matrix: Host) -> Any:
        return upload(matrix.astype(dtype)[None], operand.like)

    model = [placed(factor[None]) for factor in factors]
    ranges = [_column_space(factor, epsilon(operand.like)) for factor in factors]
    sizes, excess = [len(values) for _, values in ranges], 0.0
    for slab in tiles(sizes, operand.source.workspace // _COPIES_OF_SLAB) if all(sizes) else ():
        bases = [basis[:, part] for (basis, _), part in zip(ranges, slab, strict=True)]
        core = to_host(operand.projected_residual(model, dict(enumerate(map(placed, bases)))))[0]
        for (_, values), part in zip(ranges, slab, strict=True):
            core = np.moveaxis(core, 0, -1) / values[part]
        excess += float(np.linalg.norm(core) ** 2)
    return 100 * (1 - excess / len(weights))


def _column_space(factor: Host, eps: float) -> tuple[Host, Host]:
    """U and S of the singular value decomposition, without what is only rounding."""
    basis, values, _ = np.linalg.svd(factor, full_matrices=False)
    kept = values > eps * len(values) * values[0]
    return basis[:, kept], values[kept]
