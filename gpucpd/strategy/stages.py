"""The stages of `cpd`. Each says which members of a stack need it, and what it does for them.

Data that is a model plus noise is done after `deflate`, `polish` and a look at its weights.
Measured data takes `anneal` and `settle` in their place. Any other loss, and any shape, has a
second list, which takes its guess from the first.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpucpd.backend.transfer import Host
from gpucpd.objective.objective import Objective
from gpucpd.solvers.fit import STOPPED, Fit
from gpucpd.strategy import ending, opening
from gpucpd.strategy.general import ending as last
from gpucpd.strategy.general import opening as first
from gpucpd.strategy.general import renewal
from gpucpd.strategy.task import Standing, Task


class Stage(NamedTuple):
    run: Callable[[Task, Standing, Host], Standing]
    when: Callable[[Task, Standing], Host]
    iterates: bool = True


LEAST_SQUARES = (
    Stage(opening.refine, when=opening.has_start),
    Stage(opening.deflate, when=opening.shows_its_components),
    Stage(opening.anneal, when=opening.is_in_doubt),
    Stage(opening.exchange, when=opening.may_gain_by_exchange),
    Stage(ending.fill_in, when=ending.may_be_exact_unseen),
    Stage(ending.polish, when=ending.is_confined_to_a_core),
    Stage(ending.settle, when=ending.is_left_to_sweeps),
    Stage(ending.recover, when=ending.may_have_lost_a_component),
    Stage(ending.revive, when=ending.may_have_lost_one_to_the_gaps),
    Stage(ending.rejoin, when=ending.was_interrupted, iterates=False),
    Stage(ending.release, when=ending.may_do_without_ridge),
    Stage(ending.finish_by_newton, when=ending.wants_the_very_minimum),
    Stage(ending.finish_by_sweeps, when=ending.is_content_with_sweeps),
)


def solve(task: Task) -> tuple[Fit, Objective]:
    """The best fit found, and the objective with the ridge and the scale that it was found for."""
    standing = Standing(task.objective)
    for stage in LEAST_SQUARES if task.objective.is_classic else ANY_OTHER:
        if task.monitor.stopped and stage.iterates:
            continue
        if (members := np.broadcast_to(stage.when(task, standing), task.everyone.shape)).any():
            standing = stage.run(task, standing, members)
    fit = standing.model.with_status(STOPPED) if task.monitor.stopped else standing.model
    return fit, standing.objective


ANY_OTHER = (
    Stage(first.adopt, when=opening.has_start),
    Stage(partial(first.guess, solve), when=first.has_an_easier_objective),
    Stage(first.compete, when=first.is_in_doubt),
    Stage(renewal.renew, when=renewal.may_be_fitting_outliers),
    Stage(last.exchange, when=last.suits_newton),
    Stage(last.release, when=last.may_do_without_ridge),
    Stage(last.finish_by_newton, when=last.suits_newton),
    Stage(last.finish_by_sweeps, when=last.needs_sweeps),
    Stage(last.unshrink, when=last.is_shrunk),
)
