"""`--loss`, `--cell-weights` and `--constraint`."""

import numpy as np
import pytest

import gpucpd
from gpucpd.constraints import Known, Smooth, Unimodal

pytestmark = pytest.mark.usefixtures("without_plots")


def test_a_robust_fit_says_how_many_cells_it_discounted(run, tensor):
    tensor[0, 0, :3] += 50
    np.save("spiked.npy", tensor)
    assert run("fit spiked.npy --rank 2 --loss robust --json").json["discounted"] == 3
    assert "3 cells, as outliers" in run("fit spiked.npy --rank 2 --loss robust").out


def test_the_options_reach_the_fit(run, tensor):
    weights, known = np.linspace(1, 2, 8), np.linspace(1, 0, 6)
    np.save("weights.npy", weights)
    np.save("known.npy", known)
    asked = "--constraint unimodal:time --constraint smooth:2:0.1 --constraint known:0:known.npy"
    fitted = run(f"fit t.npz --rank 2 --nonneg --cell-weights weights.npy {asked} --json").json
    constraints = [Unimodal(1), Smooth(2, 0.1), Known(0, known)]
    expected = gpucpd.cpd(tensor, 2, nonneg=True, cell_weights=weights, constraints=constraints)
    assert fitted["loss"] == pytest.approx(expected.loss)


def test_known_columns_are_matched_by_label(run, tensor, tmp_path):
    rows = [f"{time},{1 + time},{5 - time}" for time in 0.5 * np.arange(9)[::-1]]
    (tmp_path / "known.csv").write_text("\n".join(["time,first,second", *rows]))
    run("fit t.npz --rank 2 --constraint known:time:known.csv --out model")
    np.testing.assert_array_equal(
        gpucpd.load_result("model/model.npz").factors[1][:, 0], 1 + 0.5 * np.arange(7)
    )


@pytest.mark.parametrize("header", ["", "spectrum\n"])
def test_one_known_column_without_labels(run, tensor, tmp_path, header):
    (tmp_path / "known.csv").write_text(header + "\n".join(map(str, range(1, 8))))
    run("fit t.npz --rank 2 --constraint known:time:known.csv --out model")
    assert gpucpd.load_result("model/model.npz").factors[1][:, 0].tolist() == list(range(1, 8))


def test_a_scan_takes_them_too(run, tensor):
    np.save("counts.npy", np.random.default_rng(0).poisson(300 * tensor.clip(0)))
    scan = run("scan counts.npy --ranks 1-3 --loss poisson --constraint l1:0:0.001 --json").json
    assert scan["suggested_rank"] == 2


@pytest.mark.parametrize(
    ("options", "message", "code"),
    [
        ("--constraint round:1", "expected unimodal:MODE", 2),
        ("--constraint smooth:1", "smooth:MODE:STRENGTH", 2),
        ("--constraint unimodal:colour", "names mode 'colour'", 1),
        ("--constraint symmetric:0,1", "equal length", 1),
        ("--loss huber", "invalid choice", 2),
        ("--loss bernoulli", "0 or 1", 1),
        ("--loss robust --method als", "--loss works with --method cpd", 2),
        ("--cell-weights absent.npy", "absent.npy", 1),
    ],
)
def test_a_wrong_option_is_named(run, tensor, options, message, code):
    assert run(f"fit t.npz --rank 2 --quiet {options}").failed_with(message, code)
