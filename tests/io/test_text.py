"""Tensor Toolbox and FROSTT text, and what mutation does to any text format."""

import bz2
import gzip
import itertools
import lzma

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gpucpd.io import load

EXPECTED = np.array([[[1, 0], [0, 0]], [[2, 0], [0, 0]]], float)
SAMPLES = [
    "tensor\n3\n2 2 2\n1 2 0\n0 0 0 0 0\n",
    "// made by a program\r\ntensor // dense\r\n3\r\n2 2 2\r\n1 2 0 0 // page\r\n0 0 0 0",
    "sptensor\n3\n2 2 2\n2\n1 1 1 1\n2 1 1 2\n",
    "sptensor\n3\n2 2 2\n2\n0 0 0 1\n1 0 0 2\n",
    "sptensor indices-start-at-zero\n3\n2 2 2\n2\n1 0 0 2\n0 0 0 1\n",
    "ktensor\n3\n2 2 2\n1\n0.5\nmatrix\n2\n2 1\n2 4\nfacmatrix 2 2 1 1 0\nmatrix 2 2 1 1 0\n",
    "# cells\n1 1 1 1.0\n2\t1 1 2e0 # last\n\n2 2 2 0\n",
    "1 0 1 1\n2 0 1 2\n2 1 2 0",
    "3\n2 2 2\n1 1 1 1\n2 1 1 2\n",
    "# extended\n3 2\n2 2 2\n1 1 1 1\n2 1 1 2\n",
]
TABLE = "Title\na;day;nm;value\n" + "".join(
    f"{a};2024-01-{day};{nm};{nm},5\n" for a in "xy" for day in (10, 20) for nm in (1, 2)
)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("text", SAMPLES)
def test_samples(path, text, pack):
    path.write_bytes(pack(text.encode()))
    assert_array_equal(load(path), EXPECTED)


def test_values_across_parsing_blocks(path):
    values = np.random.default_rng(0).random((40, 40, 40))
    path.write_text("tensor 3 40 40 40\n" + "\n".join(map(str, values.ravel("F").tolist())))
    assert_array_equal(load(path), values)


@pytest.mark.parametrize(
    ("text", "way"),
    [
        ("matrix\n2 \n2 3 \n1\n4\n2\n5\n3\n6\n", "columns"),
        ("matrix\n2\n2 3\n1\n2\n3\n4\n5\n6\n", "rows"),
    ],
)
def test_a_matrix_from_matlab_or_pyttb(read, text, way):
    tensor = read(text)
    assert tensor.data.tolist() == [[1, 2, 3], [4, 5, 6]]
    assert f"read by {way}" in tensor.notes[0]


@pytest.mark.parametrize("header", ["", "# sample\tem\tex\tsignal\n", "# sample em ex signal\n"])
def test_wavelengths_are_not_indices(read, header):
    cells = itertools.product((1, 2), (250, 260, 270), (240, 245))
    text = "".join(f"{a} {b} {c} {number / 4}\n" for number, (a, b, c) in enumerate(cells))
    tensor = read(header + (text.replace(" ", "\t") if "\t" in header else text))
    assert_array_equal(tensor, np.arange(12).reshape(2, 3, 2) / 4)
    assert tensor.name == ("signal" if header else "column4")


def test_modes_make_a_table_of_coordinates(read):
    text = "# i j k v\n1 1 1 5\n2 2 1 6\n2 1 9 7\n"
    assert read(text).shape == (2, 2, 9)
    assert "modes" in read(text).notes[-1]
    assert read(text, modes=["i", "j", "k"]).shape == (2, 2, 2)


def test_an_unsettled_index_base_is_reported(path):
    path.write_text("sptensor\n3\n3 3 3\n1\n1 2 1 5\n")
    tensor = load(path)
    assert tensor.data[0, 1, 0] == 5
    assert "assumed to start at 1" in tensor.notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("tensor\n3\n2 2 2\n1 2 3\n", "truncated.*number 4 of 8"),
        ("tensor\n2\n1 2\n1\n2\n3\n", "line 6: more values"),
        ("tensor\n2\n1 2\n1\nx\n", "line 5: 'x' is not a number"),
        ("tensor\n3\n100000 100000 100000\n1\n", "PB.*limit"),
        ("tensor\n1000000000\n", "modes, over the limit"),
        ("sptensor\n2\n2 2\n999999999999\n1 1 1\n", "truncated"),
        ("sptensor\n2\n2 2\n2\n0 0 1\n2 1 1\n", "line 6: an index"),
        ("ktensor\n2\n2 2\n1\n1\nmatrix\n2\n3 1\n", "line 6: expected a 2×1 matrix"),
        ("1 1 1 1\n1 2 1\n", "line 2 has 3 fields"),
        ("1 1 1 1\n1 1.5 1 1\n", "line 2: an index"),
        ("1 1 1 1\n1 1e20 1 1\n", "line 2: an index"),
        ("3 5\n2 2 2\n1 1 1 1\n", "announces 5 entries, and has 1"),
        ("3\n2 2 2\n1 1 1 1\n3 1 1 1\n", "line 4: an index"),
        ("a,b,v\né,\x1b,1\n", "line 2 holds the control character"),
        ("1 " * 61, "60 modes"),
    ],
)
def test_errors_name_the_file_and_the_cause(path, text, cause):
    path.write_text(text)
    with pytest.raises(ValueError, match=f"cannot read .*{path.name}: .*{cause}"):
        load(path)


def test_gzip_bombs_and_truncation(path):
    path.write_bytes(gzip.compress(b"0 " * 2**20) * 5000)
    with pytest.raises(ValueError, match="inflates past the limit"):
        load(path)
    path.write_bytes(gzip.compress(TABLE.encode())[:-12])
    with pytest.raises(ValueError, match="truncated"):
        load(path)


INSERTS = [b"", b"\n", b" ", b",", b";", b'"', b"#", b"-", b"0", b"nan", b"1e999", b"9" * 20]


@settings(
    max_examples=200,
    derandomize=True,
    database=None,
    deadline=2000,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    text=st.sampled_from([TABLE, TABLE.replace(",", ".").replace(";", ","), *SAMPLES]),
    edits=st.lists(
        st.tuples(
            st.integers(0, 200),
            st.integers(0, 12),
            st.sampled_from(INSERTS) | st.binary(max_size=2),
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_mutated_text_gives_a_tensor_or_a_clear_error(path, monkeypatch, text, edits):
    monkeypatch.setenv("GPUCPD_DENSE_LIMIT", "1e7")
    raw = bytearray(text.encode())
    for start, length, insert in edits:
        start %= len(raw) + 1
        raw[start : start + length] = insert
    path.write_bytes(raw)
    try:
        tensor = load(path)
    except ValueError as error:
        tensor, cause = None, error.__cause__
    if tensor is None:
        # Any other cause is a slip in a parser, reported as damage.
        assert type(cause) is ValueError or raw.startswith(b"\x1f\x8b")
        return
    assert np.asarray(tensor).shape == tensor.shape
    assert len(tensor.labels.dims) == tensor.ndim >= 2
    for size, coords in zip(tensor.shape, tensor.labels.coords, strict=True):
        assert coords is None or len(coords) == size
