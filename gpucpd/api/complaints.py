"""The warnings that a fit deserves. None advises what would make its model worse."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpucpd.api.job import Job
from gpucpd.api.outcome import result_of
from gpucpd.backend.transfer import Host
from gpucpd.model.degeneracy import is_degenerate
from gpucpd.model.result import CPResult
from gpucpd.model.status import ConvergenceWarning, DegeneracyWarning, warn
from gpucpd.objective.gaps import hidden_components
from gpucpd.objective.objective import Objective
from gpucpd.solvers.fit import MAX_ITER, STALLED, Fit


def concluded(job: Job, fit: Fit, objective: Objective | None = None, **record: Any) -> CPResult:
    """The result for an entry function to return, after its warnings."""
    result = result_of(job, fit, objective, **record)
    for message, category in _complaints(job, fit, result.ridge):
        warn(message, category)
    return result


def _complaints(job: Job, fit: Fit, ridge: Host | float) -> Iterator[tuple[str, type[Warning]]]:
    request, status = job.request, fit.status[:, 0]
    name, members = request.name, request.tensor.members
    unfinished = (status == MAX_ITER) & (request.tol != 0)
    cancelling = is_degenerate(fit.factors, held=unfinished | (ridge > 0))
    hidden = hidden_components(job.operand, fit.factors)
    hiding = np.asarray(hidden.any(axis=1))

    def among(chosen: Host, word: str) -> str:
        return f" {word} {chosen.sum()} of {members} tensors" * request.tensor.batched

    if unfinished.any():
        advice = "raise max_iter, or pass the result back as init"
        if (unfinished & (cancelling | hiding)).any():
            advice = "its components are growing out of bounds, and would only grow further"
        within = f"within {job.monitor.budget} iterations{among(unfinished, 'for')}"
        yield f"{name} did not converge {within}; {advice}", ConvergenceWarning
    if (stalled := (status == STALLED) & (request.tol != 0)).any():
        advice = "use cpd, or pass the result to it as init"
        where = f"short of a least-squares optimum{among(stalled, 'for')}"
        yield f"{name} stalled {where}; {advice}", ConvergenceWarning
    if cancelling.any():
        yield (
            f"the fit is degenerate{among(cancelling, 'in')}: components diverge and cancel one "
            "another, so they cannot be read one by one, and a least-squares fit of this rank may "
            f"not exist; try {_remedies(job, ridge)}",
            DegeneracyWarning,
        )
    if count := hidden.sum():
        yield (
            f"{count} of the components{among(hiding, 'in')} {'lies' if count == 1 else 'lie'} "
            "mostly in the gaps, so the data does not support what they predict for the missing "
            f"cells; try {_remedies(job, ridge)}",
            DegeneracyWarning,
        )


def _remedies(job: Job, ridge: Host | float) -> str:
    if job.request.name != "cpd":
        return "a lower rank, or cpd, whose ridge keeps components bounded"
    if job.request.ridge == 0:
        return "a lower rank, or leave ridge at 'auto'"
    return f"a lower rank, or a ridge well above this fit's {np.max(ridge):.2g}"
