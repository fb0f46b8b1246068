"""Tables and folders on the command line, and the inputs that `--overwrite` spares."""

from pathlib import Path

import pytest

from gpucpd.cli.cluster import reader

pytestmark = pytest.mark.usefixtures("without_plots")

TABLE = "site,day,cod,eel\na,1,2,3\na,2,4,4\na,3,6,5\nb,1,7,8\nb,2,14,9\nb,3,21,10\n"


def test_the_options_that_an_unclear_table_shows_work(run):
    Path("t.csv").write_text(TABLE)
    options = "--modes site day --variable cod"
    assert run("fit t.csv --rank 1").failed_with(options)
    outcome = run(f"fit t.csv --rank 1 --json {options}")
    assert outcome.json["shape"] == [2, 3]
    assert "the values are column 'cod'" in outcome.err
    assert run("info t.csv --json --modes day,site").json["selected"]["shape"] == [3, 2, 2]
    assert run("scan t.csv --ranks 1 --json --modes site day").json["shape"] == [2, 3, 2]


def test_a_pattern_of_samples_is_fitted_and_never_replaced(run):
    for name in ("row", "other"):
        Path(f"{name}.csv").write_text(",240,250\n300,1,2\n310,2,4\n320,3,6\n")
    assert run("fit '*.csv' --rank 1 --json").json["shape"] == [2, 3, 2]
    assert run("fit row.csv other.csv --rank 1").failed_with("in quotes", code=2)
    for samples in (".", "'*.csv'"):
        code, _, err = run(f"fit {samples} --rank 1 --out . --overwrite --quiet")
        assert (code, "row.csv, an input file" in err) == (1, True)


def test_overwrite_spares_the_model_of_init(run, tensor):
    assert run("fit t.npy --rank 2 --out o").code == 0
    before = Path("o/model.npz").read_bytes()
    outcome = run("fit t.npy --rank 2 --init o/model.npz --out o --overwrite")
    assert outcome.failed_with("an input file")
    assert Path("o/model.npz").read_bytes() == before


def test_info_counts_a_sparse_tensor_by_its_entries(run, tensor):
    Path("t.tns").write_text("1 1 1 2\n2 2 1 3\n1000000 1000000 2 4\n")
    selected = run("info t.tns --json").json["selected"]
    assert (selected["entries"], selected["bytes"], selected["missing"]) == (3, 60, 0)
    assert run("info t.tns --json --unlisted missing").json["selected"]["missing"] == 2e12 - 3
    assert run("info t.npy --unlisted zero").failed_with("lists every cell")


def test_events_are_fitted_as_counts(run):
    Path("t.csv").write_text("who,what,day\na,x,1\na,x,1\nb,y,2\nb,x,3\n")
    options = "--json --modes who what day --unlisted zero"
    assert run(f"fit t.csv --rank 1 {options}").json["shape"] == [2, 2, 3]
    assert run(f"scan t.csv --ranks 1 {options}").json["shape"] == [2, 2, 3]
    assert run(f"info t.csv {options}").json["selected"]["missing"] == 0


def test_a_worker_sends_a_sparse_tensor_as_its_entries(tmp_path):
    distributed = pytest.importorskip("distributed")
    (path := tmp_path / "t.tns").write_text("1 1 1 2\n2 2 1 3\n1000000 1000000 2 4\n")
    settings = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with distributed.LocalCluster(**settings) as local, reader(local.scheduler_address) as read:
        assert read(path).data.values.tolist() == [2, 3, 4]
