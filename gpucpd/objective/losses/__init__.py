"""How a model's misfit is counted, cell by cell. Each loss is one module."""

from gpucpd.objective.losses.bernoulli import Bernoulli
from gpucpd.objective.losses.loss import Loss
from gpucpd.objective.losses.poisson import Poisson
from gpucpd.objective.losses.robust import Robust

LOSSES: dict[str, type[Loss]] = {kind.name: kind for kind in (Loss, Robust, Poisson, Bernoulli)}

__all__ = ["LOSSES", "Loss", "Poisson", "Robust"]
