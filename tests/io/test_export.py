import csv

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from gpucpd.io.export import write_mat, write_tables
from gpucpd.model.labels import Labels

WEIGHTS = np.array([1 / 3, 1e-300])
DAYS = np.arange("2024-01-01", "2024-01-04", dtype="datetime64[D]")


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_numbers_round_trip(tmp_path, cube, dtype):
    factors = [
        (page * (1 + 2j if dtype is np.complex128 else 1)).astype(dtype) for page in cube[..., :2]
    ]
    labels = Labels(
        ("nm", "day", "site", "n"), (np.array([-1.5, 0, 2]), DAYS, np.array([*"aéc"]), None)
    )
    weights, *modes = write_tables(tmp_path, WEIGHTS, factors, labels)
    assert [float(row[1]) for row in table(weights)[1:]] == WEIGHTS.tolist()
    assert [table(each)[2][0] for each in modes] == ["0.0", "2024-01-02", "é", "1"]
    assert table(modes[0])[1][0] == "-1.5"
    for path, factor in zip(modes, factors, strict=True):
        assert path.read_bytes().startswith(b"\xef\xbb\xbf")
        numbers = np.array([row[1:] for row in table(path)[1:]], float)
        assert_array_equal(numbers.view(complex) if dtype is np.complex128 else numbers, factor)


def test_labels_stay_text(tmp_path):
    risky = ["=1+1", " +x", "-x", "@x", "\tx", "007", "1e5", "1/2", "TRUE", "SEPT2"]
    plain = ['a,"b"', "s1", "Zürich", "2 mg"]
    names = np.array([*risky, *plain, "a;=1"])
    labels = Labels(("=dim",), (names,))
    _, path = write_tables(tmp_path, WEIGHTS, [np.ones((len(names), 2))], labels)
    expected = ["'=dim", *(f"'{each}" for each in risky), *plain, "a;'=1"]
    assert [row[0] for row in table(path)] == expected


def test_file_names_are_safe_and_distinct(tmp_path):
    dims = ("../up", "Weights", "nm", "NM", "con", "", "x" * 300)
    paths = write_tables(tmp_path, WEIGHTS, [np.ones((1, 2))] * 7, Labels(dims, (None,) * 7))
    expected = ["weights", "up", "Weights_1", "nm", "NM_3", "con_4", "mode5", "x" * 50]
    assert [path.stem for path in paths] == expected
    assert set(tmp_path.iterdir()) == set(paths)


def test_mat_file(path, cube):
    factors = list(1j * cube[:3, :, :2])
    write_mat(path, WEIGHTS, factors, Labels(("día", "nm", "n"), (DAYS, np.arange(3), None)), 0.25)
    with path.open("rb") as file:
        saved = scipy.io.loadmat(file)
    assert_array_equal(saved["weights"], WEIGHTS[:, None])
    assert_array_equal(list(saved["factors"][:, 0]), factors)
    assert saved["mode_names"][0, 0] == "día"
    assert saved["mode_labels"][0, 0][1, 0] == "2024-01-02"
    assert saved["rel_error"] == 0.25


def test_a_stack_is_refused(tmp_path):
    with pytest.raises(ValueError, match="stack"):
        write_tables(tmp_path, np.ones((2, 2)), [np.ones((2, 3, 2))], None)
