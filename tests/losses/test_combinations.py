"""Every pair in the manual's table works, or is refused, as it says."""

import re
from pathlib import Path

import numpy as np
import pytest

import gpucpd
from gpucpd import constraints as c
from gpucpd.model.sparse import SparseTensor
from tests.large.forms import Recorded, dask_array
from tests.losses.data import LOSSES, cell_losses, drawn
from tests.sparse.conftest import kept_sparse  # noqa: F401
from tests.sparse.entries import listed
from tests.support import member, reconstruct, true_error

# Two components, which keep every constraint on mode 1 at once: no row has both.
SHARED = np.array([[1.0, 0]] * 4 + [[0, 1.0]] * 4)
TRUTH = [SHARED, SHARED, np.random.default_rng(0).uniform(1, 5, (12, 2))]
CONSTRAINTS = {
    "Unimodal": c.Unimodal(1),
    "Smooth": c.Smooth(1, 0.01),
    "L1": c.L1(1, 0.01),
    "Orthogonal": c.Orthogonal(1),
    "Simplex": c.Simplex(1),
    "Symmetric": c.Symmetric(0, 1),
    "Known": c.Known(1, SHARED[:, 1]),
}


def table():
    text = (Path(__file__).parents[2] / "docs/losses.md").read_text("utf-8")
    lines = re.findall(r"^\|(.*)\|$", text.partition("## What combines")[2], re.MULTILINE)
    (_, *columns), _, *rows = ([cell.strip(" `") for cell in line.split("|")] for line in lines)
    cells = {
        (row, name): verdict
        for row, *own in rows
        for name, verdict in zip(columns, own, strict=True)
    }
    assert all(verdict == cells.get(pair[::-1], verdict) for pair, verdict in cells.items())
    assert {*c.__all__, *LOSSES[1:]} < set(columns)
    return {frozenset(pair): verdict for pair, verdict in cells.items() if verdict}


def assert_keeps(model, constraint):
    _, factors = model
    if isinstance(constraint, c.Symmetric):
        for mode in constraint.modes:
            np.testing.assert_array_equal(factors[mode], factors[constraint.modes[0]])
        return
    factor = factors[constraint.mode]
    if isinstance(constraint, c.Unimodal):
        for column in factor.T:
            assert (np.diff(column[: column.argmax() + 1]) >= 0).all()
            assert (np.diff(column[column.argmax() :]) <= 0).all()
    elif isinstance(constraint, c.Orthogonal):
        np.testing.assert_allclose(factor.conj().T @ factor, np.eye(factor.shape[1]), atol=1e-12)
    elif isinstance(constraint, c.Simplex):
        assert factor.min() >= 0
        np.testing.assert_allclose(factor.sum(axis=1), 1, rtol=1e-12)
    elif isinstance(constraint, c.Known):
        known = constraint.columns.reshape(len(factor), -1)
        np.testing.assert_array_equal(factor[:, : known.shape[1]], known)


@pytest.mark.usefixtures("kept_sparse")
@pytest.mark.parametrize(
    ("pair", "verdict"),
    [pytest.param(*each, id="+".join(sorted(each[0]))) for each in table().items()],
)
def test_a_pair(pair, verdict, tmp_path):
    loss = next(iter(pair & {*LOSSES}), "squared")
    cells = drawn(loss, TRUTH) * (1j if "Complex data" in pair else 1)
    seen = np.random.default_rng(1).random(cells.shape) < (0.8 if "Gaps" in pair else 1)
    weights = np.linspace(0.5, 2, 12) if "cell_weights" in pair else None
    constraints = [CONSTRAINTS[name] for name in pair & CONSTRAINTS.keys()]
    options = {"loss": loss, "constraints": constraints, "cell_weights": weights}
    forms = {"A stack": lambda t: np.stack([t, t]), "Sparse data": listed, "Dask": dask_array}
    tensor = next((forms[name] for name in pair & forms.keys()), np.array)(
        np.where(seen, cells, np.nan)
    )
    tensor = Recorded(tensor) if "Streaming" in pair else tensor
    for name, more in {
        "nonneg": {"nonneg": True},
        "fixed_modes": {"fixed_modes": [1], "init": (None, [None, SHARED, None])},
        "ridge": {"ridge": 0.001},
        "A stack": {"batched": True},
        "checkpoint": {"checkpoint": tmp_path / "saved.npz"},
        "Dask": {"tol": 0.01},
    }.items():
        options |= more if name in pair else {}

    if verdict == "no":
        with pytest.raises(ValueError, match="|".join(name.split("_")[0] for name in pair)):
            gpucpd.cpd(tensor, 2, **options)
        return
    if verdict == "dense":
        huge = SparseTensor((10**6, 10**6, 12), tensor.indices, tensor.values)
        with pytest.raises(ValueError, match="needs dense cells"):
            gpucpd.cpd(huge, 2, **options)
    result = gpucpd.cpd(tensor, 2, **options)
    if "checkpoint" in pair:
        result = gpucpd.cpd(tensor, 2, **options)
        with pytest.raises(ValueError, match=r"differs in (loss|nonneg|constraints|cell_weights)"):
            gpucpd.cpd(tensor, 2, checkpoint=options["checkpoint"])

    model = member(result, 1) if "A stack" in pair else result
    assert gpucpd.match_score(model, (None, TRUTH)) > (0.6 if loss == "bernoulli" else 0.9)
    assert np.max(result.rel_error) == pytest.approx(true_error(cells, model, seen), rel=1e-6)
    losses = cell_losses(loss, cells, reconstruct(*model), np.max(result._setting.scale))
    assert np.max(result.loss) == pytest.approx(
        (seen * losses * (1 if weights is None else weights)).sum(), rel=1e-5
    )
    for constraint in constraints:
        assert_keeps(model, constraint)
    if pair & {"nonneg", "poisson", "bernoulli"}:
        assert min(array.min() for array in (model[0], *model[1])) >= 0
