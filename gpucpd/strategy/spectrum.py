"""What kind of data this is, from the singular values of one mode of its first core."""

import math
from typing import NamedTuple

import numpy as np

from gpucpd.backend.transfer import Host, to_host
from gpucpd.operands.operand import Operand
from gpucpd.strategy import thresholds

# The eigenvalues of a larger Gram matrix would cost as much as annealing does.
_LONGEST = 512


class Spectrum(NamedTuple):
    """Each is one value for each member."""

    shows_rank: Host
    """Whether the values drop after the first R."""
    is_noise_beyond: Host
    """Whether the rest could be white noise, as they could if there are none."""
    tail: Host
    """What lies beyond the first R, which no model's squared error is below."""


def spectrum(tensor: Operand, core: Operand, rank: int) -> Spectrum:
    """Of the longest mode that has more than `rank` singular values."""
    nothing = np.zeros(core.members)
    for mode in sorted(range(len(core.shape)), key=lambda n: -tensor.shape[n]):
        rows, columns = core.shape[mode], core.cells // core.shape[mode]
        fits = core.members * rows**2 <= core.source.workspace and core.can_span([mode])
        if rank + 1 < min(rows, columns) and rows <= _LONGEST and fits:
            break
    else:
        return Spectrum(nothing > 0, nothing == 0, nothing)

    values = np.linalg.eigvalsh(to_host(core.joint_gram([mode])))[:, ::-1].astype(float)
    tail = np.maximum(to_host(core.energy)[:, 0] - values[:, :rank].sum(axis=1), 0)
    length = tensor.shape[mode] - rank
    variance = tail / (length * (tensor.cells // tensor.shape[mode] - rank))
    edge = variance * (math.sqrt(length) + math.sqrt(columns)) ** 2  # Marchenko and Pastur's
    last, following = values[:, rank - 1], values[:, rank]
    return Spectrum(last > thresholds.GAP * following, following <= thresholds.FLAT * edge, tail)
