"""What a fit can tell besides its model: DCPD's angles, a rank-1 certificate, what it used."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The convergence analysis of a DCPD fit, as NumPy arrays.

    For a stack each array has a last axis for the members, and holds NaN once a member has ended.

    Attributes
    ----------
    angles
        γ[r, l] at `[l - 2, r - 1]`: the angle between component r and the residual as its turn
        comes in sweep l. The first sweep has none.
    errors
        ‖E[R, l]‖ / ‖T‖ at `[l - 1]`.
    """

    angles: NDArray[Any]
    errors: NDArray[Any]

    @property
    def contractions(self) -> NDArray[Any]:
        """c_l = ∏ᵣ sin γ[r, l] at `[l - 2]`: a monotone sweep leaves at most c_l ‖E‖."""
        return np.asarray(np.sin(self.angles).prod(axis=1))

    @property
    def cone_angle(self) -> Any:
        """β = maxₗ minᵣ γ[r, l], or 0 if there was only one sweep."""
        return np.fmax.reduce(self.angles.min(axis=1), axis=0, initial=0.0)

    def cone_probability(self, beta: ArrayLike, sweeps: int | None = None) -> Any:
        """Estimate F_L[β]: the share of the stack whose ‖E‖ fell by sin β in each of L sweeps.

        A member that is exact to rounding counts as falling for ever; one that ended with a
        residual counts as keeping it. L is `sweeps`, by default all that were run.
        """
        errors = self.errors.reshape(len(self.errors), -1)
        if sweeps is not None and not 1 <= sweeps <= len(errors):
            raise ValueError(f"sweeps must be from 1 to the {len(errors)} run, not {sweeps}")
        before, after = errors[:sweeps][:-1], errors[:sweeps][1:]
        exact = np.fmin.accumulate(errors[:sweeps])[1:] <= 100 * np.finfo(errors.dtype).eps
        with np.errstate(all="ignore"):
            ratios = np.where(exact, 0, np.where(np.isnan(after), 1, after / before))
        worst = ratios.max(axis=0, initial=0.0)
        return (worst <= np.sin(np.asarray(beta))[..., None]).mean(axis=-1)


@dataclass(frozen=True, eq=False)
class Certificate:
    """A rigorous bound on λ, the weight of the best rank-1 approximation.

    Attributes
    ----------
    upper_bound
        A number, or one for each member of a stack.
    method
        "relaxation" (semidefinite) or "unfolding" (the least spectral norm of one).
    optimal
        Whether the weight found meets the bound, to 1e-6 of it (1e-4 in single precision).
    """

    upper_bound: Any
    method: str
    optimal: Any


class Usage(NamedTuple):
    """What the command line reports of a fit, besides the result."""

    device: str
    missing: int
    bytes_read: int
