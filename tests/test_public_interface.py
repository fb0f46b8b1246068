"""The public names and signatures are permanent: an entry may be added, never changed."""

import inspect
import subprocess
import sys

import pytest

import gpucpd

MACHINE = "device=None, memory_limit=None"
PLACE = f"batched=False, {MACHINE}"
TERMS = "loss='squared', cell_weights=None, constraints=()"
INHERITED = "mask=None, nonneg=None, ridge=None, loss=None, cell_weights=None, constraints=None"
WATCH = "callback=None, progress=False"
ITERATIVE = f"init=None, tol=None, max_iter=None, seed=0, {PLACE}, {WATCH}"

SIGNATURES = {
    "cpd": (
        "(tensor, rank, *, mask=None, nonneg=False, fixed_modes=(), init=None, n_starts=None, "
        f"tol=None, max_iter=None, seed=0, {PLACE}, checkpoint=None, {WATCH}, ridge='auto', "
        f"{TERMS})"
    ),
    "dcpd": f"(tensor, rank, *, rank1='seroap', diagnostics=False, {ITERATIVE})",
    "als": f"(tensor, rank, *, {ITERATIVE})",
    "cg": f"(tensor, rank, *, {ITERATIVE})",
    "thosvd": f"(tensor, *, {PLACE})",
    "seroap": f"(tensor, *, {PLACE})",
    "ce": f"(tensor, *, {ITERATIVE})",
    "best_rank1": f"(tensor, *, n_starts=None, certify=False, {ITERATIVE})",
    "load": "(path, *, variable=None, modes=None, unlisted=None)",
    "load_result": "(path)",
    "scan_ranks": (
        "(tensor, ranks, *, mask=None, nonneg=False, n_starts=4, seed=0, device=None, "
        "memory_limit=None, progress=False, ridge='auto', "
        f"{TERMS}, holdout=None)"
    ),
    "core_consistency": "(tensor, result, *, mask=None, device=None, memory_limit=None)",
    "match_score": "(a, b, *, skip_modes=())",
    "plot_components": "(result, uncertainty=None)",
    "project": f"(result, tensor, *, mode=0, {INHERITED}, {MACHINE})",
    "uncertainty": f"(tensor, result, *, method='linear', mode=0, {INHERITED}, {MACHINE})",
    "influence": f"(tensor, result, *, mask=None, loss=None, cell_weights=None, {MACHINE})",
    "split_half": (
        "(tensor, rank, *, mode=0, splits=4, mask=None, nonneg=False, ridge='auto', "
        f"{TERMS}, seed=0, {MACHINE})"
    ),
    "plot_convergence": "(result)",
    "plot_scan": "(scan)",
}
CLASSES = {"CPResult", "ConvergenceWarning", "DegeneracyWarning", "Status"}


def test_the_public_names():
    assert set(gpucpd.__all__) == SIGNATURES.keys() | CLASSES


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_signatures(name):
    parameters = inspect.signature(getattr(gpucpd, name)).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(bare) == SIGNATURES[name]


def test_the_constraints():
    names = gpucpd.constraints.__all__
    assert {
        n: list(inspect.signature(getattr(gpucpd.constraints, n)).parameters) for n in names
    } == {
        **{name: ["mode"] for name in ("Orthogonal", "Simplex", "Unimodal")},
        **{name: ["mode", "strength"] for name in ("L1", "Smooth")},
        "Known": ["mode", "columns"],
        "Symmetric": ["modes"],
    }


def test_what_a_result_offers():
    result = gpucpd.cpd([[1.0, 2.0], [2.0, 4.0]], 1)
    offered = {name for name in set(dir(result)) - set(dir(tuple)) if not name.startswith("_")}
    assert offered == {
        *("weights", "factors", "shape", "rank", "rel_error", "history", "n_iter", "labels"),
        *("status", "converged", "member_status", "upper_bound", "certificate", "diagnostics"),
        *("ridge", "loss", "discounted", "residual", "to_tensor", "to_numpy", "save", "cp_copy"),
    }


def test_the_statuses():
    assert [s.value for s in gpucpd.Status] == ["converged", "stalled", "max_iter", "stopped"]


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_function_documents_its_parameters_and_has_an_example(name):
    function = getattr(gpucpd, name)
    described, _, examples = inspect.getdoc(function).partition("Examples\n--------")
    assert f"{name}(" in examples
    assert "Parameters\n----------" in described
    assert all(parameter in described for parameter in inspect.signature(function).parameters)


def test_importing_loads_only_numpy_and_the_namespace_package():
    code = "import sys; old = {*sys.modules}; from gpucpd import *; print(*{*sys.modules} - old)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    packages = {name.partition(".")[0] for name in loaded} - sys.stdlib_module_names
    runtime = {name for name in packages if "cython" in name or name.startswith("_")}
    assert packages - runtime == {"gpucpd", "numpy", "array_api_compat"}
