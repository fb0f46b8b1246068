"""What a fit says of itself, from its factors and its error alone."""

import math

import numpy as np

from gpucpd.backend.arrays import epsilon
from gpucpd.backend.transfer import Host, to_host
from gpucpd.model.algebra import Factors, unique_energy
from gpucpd.objective.objective import Objective
from gpucpd.operands.gapped import gapped
from gpucpd.operands.operand import Operand
from gpucpd.solvers.fit import Fit


def least_energy(factors: Factors) -> Host:
    """What each member's model would lose without its least needed component."""
    return np.asarray(to_host(unique_energy(factors)).min(axis=(1, 2)))


def noise_energy(error: Host, operand: Operand) -> Host:
    """That of the best rank-1 fit to white noise as strong as this residual."""
    return np.asarray(error**2 / operand.cells * sum(map(math.sqrt, operand.shape)) ** 2)


def is_near_noise(energy: Host, error: Host, operand: Operand) -> Host:
    return np.asarray(energy < 8 * noise_energy(error, operand))


def outweighed(operand: Operand, fit: Fit) -> Host:
    """Marks, `(members, R)`, the least seen component if the residual could hold a greater one."""
    seen = to_host(gapped(operand).observed_energy(fit.factors))[:, 0]
    is_least = np.arange(seen.shape[1]) == seen.argmin(axis=1)[:, None]
    return np.asarray(is_least & (seen < 2 * fit.error**2) & ~is_exact(fit)[:, None])


def is_exact(fit: Fit) -> Host:
    return np.asarray(fit.error[:, 0] <= 32 * epsilon(fit.factors[0]))


def is_scant(objective: Objective) -> Host:
    """Whether there are so few cells for each unknown that even a wrong fit leaves little."""
    operand = objective.operand
    is_few = operand.share[:, 0] * operand.cells < 4 * objective.rank * sum(operand.shape)
    return np.asarray(is_few & (operand.lost is None))  # a core stands for many more
