"""How a fit ended, and the warnings that it may give."""

import enum
import inspect
import warnings


class Status(enum.StrEnum):
    """Why a fit ended. The members run from the best outcome to the worst.

    Attributes
    ----------
    CONVERGED
        The error stopped changing, or the method is direct.
    STALLED
        The method stopped gaining short of a least-squares optimum. Pass the result to
        `cpd` as `init`.
    MAX_ITER
        The iterations ran out. Raise `max_iter`, or pass the result back as `init`.
    STOPPED
        The callback ended the fit, or this is a checkpoint of one under way.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> gpucpd.cpd(np.ones((3, 4, 5)), 1).status is gpucpd.Status.CONVERGED
    True
    """

    CONVERGED = "converged"
    STALLED = "stalled"
    MAX_ITER = "max_iter"
    STOPPED = "stopped"


class ConvergenceWarning(UserWarning):
    """The iterations ran out before the error settled, or the method stalled."""


class DegeneracyWarning(UserWarning):
    """Components diverge and cancel one another, so they cannot be read one by one."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the caller's own line, however deep in the package this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "gpucpd":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
