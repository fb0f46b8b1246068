"""`gpucpd project`, and `scan --holdout`."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import gpucpd
from tests.support import low_rank

pytestmark = pytest.mark.usefixtures("without_plots")

CELLS = low_rank((6, 5, 4), 2, uniform=True)


def write_table(name, samples, dyes):
    cells = itertools.product(samples, enumerate(dyes), range(4))
    rows = (
        f"s{i},{dye},{300 + k},{CELLS[i, 'abcde'.find(dye.lower()), k]}" for i, (_, dye), k in cells
    )
    Path(name).write_text("\n".join(["sample,dye,nm,signal", *rows]))


@pytest.fixture
def model(run):
    write_table("known.csv", range(6), "abcde")
    assert run("fit known.csv --rank 2 --nonneg --out known").code == 0
    return gpucpd.load_result("known/model.npz")


def test_new_samples_are_scored_by_label(run, model):
    write_table("new.csv", [4, 1], "ecab")
    record = run("project known/model.npz new.csv --mode sample --json --out new").json
    rows = [int(name[1]) for name in record["samples"]]
    np.testing.assert_allclose(record["scores"], model.factors[0][rows], atol=1e-6)
    assert gpucpd.load_result("new/model.npz").residual.tolist() == record["residual"]
    assert len(Path("new/sample-residuals.csv").read_text().splitlines()) == 3
    assert "component 2" in run("project known/model.npz new.csv").out


def test_a_label_that_the_model_lacks_is_named(run, model):
    write_table("new.csv", range(6), "abcdZ")
    message = "lacks 1 of the tensor's labels in mode 'dye': Z"
    assert run("project known/model.npz new.csv --quiet").failed_with(message)
    fit = "fit new.csv --rank 2 --init known/model.npz --fixed-modes dye nm --quiet"
    assert run(fit).failed_with(message)


def test_the_model_is_never_replaced(run, model):
    assert run("project known/model.npz known.csv --out known --overwrite --quiet").failed_with(
        "an input file"
    )


def test_a_model_of_another_shape_or_an_unknown_mode(run, model, tensor):
    assert run("project known/model.npz t.npy").failed_with("the model has shape (6, 5, 4)")
    assert run("project known/model.npz known.csv --mode day --quiet").failed_with(
        "names mode 'day'"
    )


def test_a_scan_reports_the_held_out_error(run, tensor):
    rows = run("scan t.npy --ranks 1-2 --holdout 0.2 --json --out scan").json["rows"]
    assert rows[1]["holdout_error"] < 0.02 < rows[0]["holdout_error"]
    assert Path("scan/scan.csv").read_text().splitlines()[0].endswith(",holdout_error")
    assert "held-out error" in run("scan t.npy --ranks 1-2 --holdout").out


def test_a_list_of_counts_may_end_before_the_models_last_slice(run):
    counts = np.random.default_rng(0).poisson(20 * CELLS)
    for name, part in {"all.tns": counts, "new.tns": counts[:2, :, :3]}.items():
        np.savetxt(name, np.c_[np.argwhere(part) + 1, part[part > 0]], "%d")
    run("fit all.tns --rank 2 --loss poisson --out known")
    model, new = gpucpd.load_result("known/model.npz"), counts[:2] * (np.arange(4) < 3)
    scores = run("project known/model.npz new.tns --json").json["scores"]
    np.testing.assert_allclose(scores, gpucpd.project(model, new).factors[0], atol=1e-6)
