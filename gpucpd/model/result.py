"""The one type of result."""

import copy
import os
from typing import Any, Self

import numpy as np

from gpucpd.backend.arrays import Array, namespace
from gpucpd.backend.transfer import Host, Place, to_host
from gpucpd.model import archive, schema
from gpucpd.model.algebra import absorb, dense
from gpucpd.model.diagnostics import Certificate, Diagnostics, Usage
from gpucpd.model.labels import Labels
from gpucpd.model.setting import Setting
from gpucpd.model.status import Status


class CPResult(tuple[Array, list[Array]]):
    """A fitted model: the pair `(weights, factors)`, and how the fit went.

    The model is the sum over r of `weights[r]` times the outer product of the factors' r-th
    columns. Columns have length 1, and weights are real, non-negative and descending. TensorLy
    and TLViz take a result wherever they take a CP tensor. Results come from the entry
    functions and from `load_result`; the constructor is not public.

    Attributes
    ----------
    weights : array, shape (R,)
    factors : list of arrays, shapes (I_n, R)
        Both have the input's library, device and precision. For a stack they, and `shape`, have
        a first axis for its members.
    shape : tuple of int
    rank : int
    rel_error : float
        ‖T − model‖ / ‖T‖ on the observed cells; a NumPy array for a stack.
    ridge : float
        The λ of the penalty λ Σ weights² that the fit was made with; a NumPy array for a stack.
    loss : float
        The sum of the cells' losses: of the squared residuals, of Cauchy's c² log(1 + r²/c²), or
        half the deviance. A NumPy array for a stack; None in a file that lacks it.
    discounted : int
        The cells that a robust fit all but ignored, being over 4.8 times the noise from the model.
    residual : numpy.ndarray
        From `project`, else None: each sample's sum of squared residuals.
    history : numpy.ndarray
        The error after each iteration: `(n_iter,)`, or `(n_iter, members)`.
    n_iter : int
    status : Status
        For a stack, the worst of `member_status`.
    converged : bool
    member_status : tuple of Status
    labels
        The modes' names `labels.dims` and coordinates `labels.coords`, if the input had any.
    upper_bound, certificate
        From `best_rank1` with `certify=True`, else None. `certificate.method` names the bound,
        and `certificate.optimal` says whether it proves this result the best.
    diagnostics
        From `dcpd` with `diagnostics=True`, else None.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> result = gpucpd.cpd(np.full((2, 3, 6), 2.0), 1)
    >>> weights, factors = result
    >>> weights.round(6), [factor.shape for factor in factors]
    (array([12.]), [(2, 1), (3, 1), (6, 1)])
    >>> np.allclose(result.to_tensor(), 2)
    True
    """

    shape: tuple[int, ...]
    rank: int
    rel_error: Any
    ridge: Any = 0.0
    loss: Any = None
    discounted: Any = None
    residual: Host | None = None
    history: Host
    member_status: tuple[Status, ...]
    labels: Labels | None = None
    certificate: Certificate | None = None
    diagnostics: Diagnostics | None = None
    _setting: Setting = Setting()
    _usage: Usage
    """For the command line. A file does not keep it."""

    def __new__(cls, model: tuple[Array, list[Array]], **record: Any) -> Self:
        weights, factors = model
        self = super().__new__(cls, (weights, list(factors)))
        self.shape = (*weights.shape[:-1], *(factor.shape[-2] for factor in factors))
        self.rank = weights.shape[-1]
        vars(self).update(record)
        return self

    @property
    def weights(self) -> Array:
        return self[0]

    @property
    def factors(self) -> list[Array]:
        return self[1]

    @property
    def n_iter(self) -> int:
        return len(self.history)

    @property
    def status(self) -> Status:
        return max(set(self.member_status), key=list(Status).index)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def upper_bound(self) -> Any:
        return self.certificate and self.certificate.upper_bound

    def to_tensor(self) -> Array:
        """The model as a dense tensor, on the device of its factors."""
        with Place.of(self.weights).current():
            # As a stack of one, which CuPy never multiplies in TF32.
            return dense([f[None, ...] for f in absorb(self.weights, self.factors)])[0, ...]

    def to_numpy(self) -> "CPResult":
        """The same result with NumPy arrays."""
        return CPResult((to_host(self.weights), list(map(to_host, self.factors))), **vars(self))

    def cp_copy(self) -> "CPResult":
        """A copy that shares no arrays with this result. TensorLy and TLViz call it."""
        xp = namespace(self.weights)
        with Place.of(self.weights).current():
            weights, *factors = (xp.asarray(a, copy=True) for a in (self.weights, *self.factors))
        return CPResult((weights, factors), **copy.deepcopy(vars(self)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file for `load_result`, at exactly `path`.

        A file that is there already is replaced only once the new one is complete.
        """
        arrays = schema.to_arrays(self)
        schema.from_arrays(arrays)  # factors can be changed in place, and a file must load
        archive.write(path, arrays)

    def __repr__(self) -> str:
        error = f"{'up to ' if np.ndim(self.rel_error) else ''}{np.max(self.rel_error):.6g}"
        return (
            f"CPResult(shape={self.shape}, rank={self.rank}, rel_error={error}, "
            f"n_iter={self.n_iter}, status={self.status.value})"
        )


def load_result(path: str | os.PathLike[str]) -> CPResult:
    """Read what `CPResult.save` or a checkpoint wrote. Nothing is unpickled.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    CPResult
        With NumPy arrays.

    Raises
    ------
    ValueError
        If the file is damaged, is not a result, or comes from a later version of gpucpd.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> gpucpd.cpd(np.ones((3, 4, 5)), 1).save("model.npz")
    >>> gpucpd.load_result("model.npz").shape
    (3, 4, 5)
    """
    model, record = archive.read(path, schema.from_arrays)
    return CPResult(model, **record)
