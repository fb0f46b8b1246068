"""Files that list only some cells: what stays sparse, what the rest is, and repeats."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gpucpd.io import load
from gpucpd.io.tokens import Tokens
from gpucpd.model.sparse import SparseTensor

SHAPE = (70, 80, 90)


def listing(count):
    rng = np.random.default_rng(0)
    cells = rng.choice(np.prod(SHAPE), count, replace=False)
    dense = np.zeros(SHAPE)
    dense.flat[cells] = values = rng.standard_normal(count)
    rows = zip(*np.unravel_index(cells, SHAPE), values.tolist(), strict=True)
    return [f"{i + 1} {j + 1} {k + 1} {value}\n" for i, j, k, value in rows], dense


LINES, DENSE = listing(50_000)  # Large enough for the parser of pandas.
HEADERS = {
    "frostt": "# cells\n",
    "sptensor": "sptensor\n3\n70 80 90\n50000\n",
    "table": "i j k v\n",
}


@pytest.mark.parametrize("unlisted", [None, "zero", "missing"])
@pytest.mark.parametrize("kind", HEADERS)
def test_mostly_unlisted_files_stay_sparse(read, kind, unlisted):
    tensor = read(HEADERS[kind] + "".join(LINES), unlisted=unlisted)
    is_partial = unlisted == "missing" or (unlisted is None and kind == "table")
    assert isinstance(tensor.data, SparseTensor)
    assert tensor.data.is_partial == is_partial
    assert all(index.dtype == np.int32 for index in tensor.data.indices)
    assert_array_equal(tensor, np.where(is_partial & (DENSE == 0), np.nan, DENSE))


@pytest.mark.parametrize("gap", [" ", "\t", " \t ", "  "])
def test_clean_lines_take_the_quick_parser(gap):
    text = "".join(LINES).replace(" ", gap)
    quick = Tokens(text, comment="#").plain_rows(4)
    assert_array_equal(quick.ravel(), Tokens(text, comment="#").numbers())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 81 1 1\n", ": an index .* 70×80×90"),
        ("1 -1 1 1\n", ": an index"),
        ("1 1.5 1 1\n", ": an index"),
        ("1 1 1\n", " has 3 fields"),
        ("1 1 1 1 1\n", " has 5 fields"),
        ("1 1 1 1e\n", ": '1e' is not a number"),
    ],
)
def test_a_bad_line_in_a_large_file_is_named(read, line, cause):
    with pytest.raises(ValueError, match=f"line 45003{cause}"):
        read("".join(["3\n70 80 90\n", *LINES[:45_000], line, *LINES[45_000:]]))


@pytest.mark.parametrize("size", [2, 10**6, 2**32, 2**40])
def test_repeated_coordinates_are_summed(read, size):
    tensor = read(f"4\n2 {size} {size} {size}\n1 1 1 1 1\n2 1 1 1 5\n1 1 1 1 2\n1 1 1 1 4\n")
    assert "entries that repeat a cell were added to it: 2 of 4" in tensor.notes
    if size == 2:
        assert tensor.data[:, 0, 0, 0].tolist() == [7, 5]
    else:
        assert (tensor.data.indices[0].tolist(), tensor.data.values.tolist()) == ([0, 1], [7, 5])


def test_a_table_sums_repeats_only_among_zeros(read):
    text = "a,b,v\nx,p,1\ny,q,5\nx,p,2\n"
    assert_array_equal(read(text, modes=["a", "b"], unlisted="zero"), [[3, 0], [0, 5]])
    with pytest.raises(ValueError, match=r"line 4 is a duplicate.*first at line 2.*unlisted"):
        read(text, modes=["a", "b"], unlisted="missing")


@pytest.mark.parametrize("third", [("", "", ""), (",day", ",1", ",2"), (",day", ",mon", ",tue")])
def test_events_are_counted(read, third):
    head, one, two = third
    text = f"from,to{head}\nann,bob{one}\nbob,cy{two}\nann,bob{one}\nbob,bob{one}\n"
    modes = f"from,to{head}".split(",")
    tensor = read(text, modes=modes, unlisted="zero")
    assert_array_equal(tensor, [[[2, 0], [0, 0]], [[1, 0], [0, 1]]] if head else [[2, 0], [1, 1]])
    assert any("counts of rows" in note for note in tensor.notes)
    with pytest.raises(ValueError, match="to count its rows"):
        read(text, modes=modes)


def test_a_sparse_wide_table_with_a_gap():
    at = np.arange(300)
    frame = pd.DataFrame({"a": at, "b": at[::-1], "x": at / 2, "y": np.where(at, at / 4, np.nan)})
    expected = np.full((300, 300, 2), np.nan)
    expected[at, at[::-1]] = frame[["x", "y"]]
    tensor = load(frame, modes=["a", "b"])
    assert len(tensor.data.values) == 599
    assert_array_equal(tensor, expected)


def test_unlisted_is_checked(read):
    with pytest.raises(ValueError, match="'zero' or 'missing', not 'nan'"):
        read("1 1 1 1\n", unlisted="nan")
    with pytest.raises(ValueError, match="lists every cell"):
        read("tensor\n2\n2 2\n1 2 3 4\n", unlisted="zero")
