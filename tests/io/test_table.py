import itertools
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpucpd.io import describe, load

AXES = (["Genève", "s2", "s10"], [9, 100], [0.5, 1.25])
VALUES = np.arange(12).reshape(3, 2, 2) * 250.25 - 3
HEADER = "site,nm,dose,signal\n"
ROWS = [
    f"{site},{nm},{dose},{value}\n"
    for (site, nm, dose), value in zip(itertools.product(*AXES), VALUES.flat, strict=True)
]
BODY = "".join(ROWS)
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def with_column(name, cells):
    return f"{HEADER[:-1]},{name}\n" + "".join(
        f"{row[:-1]},{cell}\n" for row, cell in zip(ROWS, cells, strict=True)
    )


def numbered(corner):
    return corner + HEADER + "".join(f"{number},{row}" for number, row in enumerate(ROWS))


AS_SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "carriage returns": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "padding": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "thousands": re.sub(r";(\d)(\d{3},)", r";\1.\2", EUROPEAN),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "separator hint": "sep=;\n" + EUROPEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "blank columns": "," + CLEAN.replace("\n", ",,\n,"),
    "title": "Run 4, by me, 2024\n\n" + CLEAN,
    "padded title": "Tensor of run 4;;;\nDate;2024;;\n" + EUROPEAN,
    "units": HEADER + ",nm,mg,\n" + BODY,
    "footers": CLEAN + "Total,,,16480.5\nExported today\n",
    "total": CLEAN + "Total,654,10.5,16480.5\n",
    "X for row numbers": numbered("X,"),
    "commented header": "# " + CLEAN,
    "comments": "# run 4\n" + HEADER + ROWS[0] + "# lunch\n" + "".join(ROWS[1:]),
    "joined files": HEADER + "".join(ROWS[:5]) + HEADER + "".join(ROWS[5:]),
    "any row order": HEADER + "".join(reversed(ROWS)),
    "pandas index": numbered(","),
    "R row names": numbered(""),
    "constant column": with_column("unit", ["mV"] * 12),
    "group column": with_column("group", "aaaabbbbbbbb"),
    "typography": CLEAN.replace("-", "−").replace("0.5,", "０．５,", 1).replace("è", "e\u0300", 1),
    "value first": re.sub(r"(.*),(.*)", r"\2,\1", CLEAN),
}


@pytest.mark.parametrize("name", AS_SAVED)
def test_tables_as_people_save_them(read, name):
    tensor = read(AS_SAVED[name])
    assert_array_equal(tensor, VALUES)
    assert (tensor.name, tensor.labels.dims) == ("signal", ("site", "nm", "dose"))
    assert tuple(each.tolist() for each in tensor.labels.coords) == AXES


def test_assumptions_are_noted(read):
    assert read(CLEAN).notes == ("the values are column 'signal'; the modes are site, nm, dose",)
    assert "Windows-1252" in read(AS_SAVED["cp1252"]).notes[0]
    assert "skipped line 1" in read(AS_SAVED["title"]).notes[0]
    headless = read(BODY)
    assert_array_equal(headless, VALUES)
    assert "no header" in headless.notes[0]


@pytest.mark.parametrize("row", ["", *(f"Genève,9,0.5,{gap}\n" for gap in ("", "NA", "#N/A"))])
def test_missing_cells(read, row):
    expected = VALUES.copy()
    expected[0, 0, 0] = np.nan
    assert_array_equal(read(HEADER + row + "".join(ROWS[1:])), expected)


@pytest.mark.parametrize("second", [np.arange(12) / 7, np.arange(12) % 5 // 4])
def test_choosing_a_value_column(read, path, second):
    with pytest.raises(ValueError, match=r"signal \(3×2×2\), count \(3×2×2\)"):
        read(with_column("count", second))
    assert [each.name for each in describe(path).tensors] == ["signal", "count"]
    assert_array_equal(load(path, variable="count"), second.reshape(3, 2, 2))
    assert_array_equal(load(path, variable="signal"), VALUES)


@pytest.mark.parametrize("share", [1, 0.5, 0.1])
@pytest.mark.parametrize("levels", [3, 10**6])
@pytest.mark.parametrize("shape", [(8, 9, 10), (100, 3, 2), (2, 3, 100), (30, 20)])
def test_numeric_modes_are_told_from_values(read, share, levels, shape):
    rng = np.random.default_rng(0)
    values, listed = rng.integers(levels, size=shape), rng.random(shape) < share
    rows = np.column_stack([np.argwhere(listed), values[listed]])
    header = ",".join("abc"[: len(shape)]) + ",score\n"
    tensor = read(header + "".join(",".join(map(str, row)) + "\n" for row in rows))
    assert_array_equal(tensor, np.where(listed, values, np.nan)[np.ix_(*tensor.labels.coords)])


@pytest.mark.parametrize(
    "days", [("2024-02-01", "2024-01-13"), ("01/02/2024", "13/01/2024"), ("2/1/24", "1/13/24")]
)
def test_dates_sort_in_time(read, days):
    tensor = read("day,a,v\n{0},x,1\n{0},y,2\n{1},x,3\n{1},y,4\n".format(*days))
    assert tensor.labels.coords[0].astype(str).tolist() == ["2024-01-13", "2024-02-01"]
    assert tensor.data.tolist() == [[3, 4], [1, 2]]


def test_a_short_row_may_lack_its_value(read):
    tensor = read(CLEAN.replace(",-3.0", ""))
    assert_array_equal(tensor, np.where(VALUES == -3, np.nan, VALUES))
    assert "line 2 ends early" in tensor.notes[0]


def test_points_among_whole_counts(read):
    text = "a;b;n\nx;p;826\nx;q;37\ny;p;1.588\ny;q;12.347\n"
    tensor = read(text)
    assert tensor.data.tolist() == [[826, 37], [1588, 12347]]
    assert "between thousands" in tensor.notes[0]
    with pytest.raises(ValueError, match=r"line 4: '1\.588'.*ambiguous"):
        read(text.replace(";", ","))
    assert read("a,b,n\nx,p,2\nx,q,3\ny,p,1.588\ny,q,2.347\n").data[1, 0] == 1.588


def test_labels_that_differ_in_case(read):
    joined = read(CLEAN.replace("s2,", "S2,", 1))
    assert_array_equal(joined, VALUES)
    assert "'S2' and 's2'" in joined.notes[0]
    assert read(CLEAN.replace("s10,", "S2,")).labels.coords[0].tolist() == ["Genève", "S2", "s2"]


def test_labels_that_look_like_something_else(read):
    tensor = read("ion,code,v\nNa,007,1\nNa,7,2\nK,007,3\nK,7,4\n")
    assert [each.tolist() for each in tensor.labels.coords] == [["K", "Na"], ["007", "7"]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN + "s2,9.0,0.5,7\n", "line 14 is a duplicate.*first at line 6"),
        (CLEAN + BODY, "line 14 is a duplicate.*first at line 2"),
        (CLEAN.replace("-3.0", "<0.1"), "line 2: '<0.1' in column 'signal' is not a number"),
        (CLEAN.replace("-3.0", "-3,5"), "line 2 has 5 fields"),
        (CLEAN.replace("s2,9,0.5", "s2,,0.5"), "line 6: '' in column 'nm'"),
        (CLEAN.replace("s2,9,0.5", "s2,#REF!,0.5"), "line 6: '#REF!'"),
        (CLEAN.replace("s2,9,0.5,", "s2,9,"), "line 6 has too few fields"),
        (CLEAN + "s3,9", "line 14 has 2 fields"),
        (CLEAN.encode() + b"s\xff,9,0.5,1\n", "line 14 is not valid UTF-8"),
        (EUROPEAN.replace("247,25", "247.25"), "line 3.*decimal mark"),
        ("a\tb\tv\nx\tp\t1,234\nx\tq\t2\ny\tp\t3\ny\tq\t4\n", "line 2: '1,234'.*ambiguous"),
        ("d,a,v\n01/02/2024,x,1\n01/02/2024,y,2\n03/02/2024,x,3\n", "line 2.*ambiguous date"),
        ("site,a,b,c\nx,1.5,2.5,3.5\ny,4.5,5.5,6.5\n", "wide table"),
        (HEADER, "no rows of data"),
    ],
)
def test_errors_name_the_cause_and_the_line(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_a_short_table_can_describe_very_many_cells(read):
    tensor = read("a,b,c,d,e,v\n" + "".join(f"a{n}," * 5 + f"{n}\n" for n in range(1000)))
    assert (tensor.shape, tensor.data.values.tolist()) == ((1000,) * 5, list(range(1000)))
