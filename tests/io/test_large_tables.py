"""Tables of many blocks, some of which pandas parses."""

import itertools
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpucpd.io.tables import bulk

AXES = ([f"{n:03}" for n in range(20)], ["NA", "a b", "é"], [n / 2 for n in range(50)])
VALUES = np.random.default_rng(0).standard_normal((20, 3, 50)) * 1000
HEADER = "code,site,nm,signal\n"
ROWS = [
    f"{code},{site},{nm},{value}\n"
    for (code, site, nm), value in zip(itertools.product(*AXES), VALUES.flat, strict=True)
]
CLEAN = HEADER + "".join(ROWS)


def with_line(line, instead=False):
    """The table with this as its line 2002."""
    return HEADER + "".join([*ROWS[:2000], line, *ROWS[2000 + instead :]])


@pytest.fixture(autouse=True)
def regular(monkeypatch):
    """Makes blocks small, and lists whether pandas took each."""
    monkeypatch.setattr("gpucpd.io.tables.grid._END_CHARACTERS", 1000)
    monkeypatch.setattr("gpucpd.io.tables.grid._BLOCK_CHARACTERS", 8000)
    monkeypatch.setattr("gpucpd.io.tables.bulk.LARGE_CHARACTERS", 0)
    outcomes, add = [], bulk.add_if_regular
    monkeypatch.setattr(bulk, "add_if_regular", lambda *a: outcomes.append(add(*a)) or outcomes[-1])
    return outcomes


AS_SAVED = {
    "clean": CLEAN,
    "Windows": CLEAN.replace("\n", "\r\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "padding": CLEAN.replace(",", ", "),
    "row numbers": "," + HEADER + "".join(f"{n},{row}" for n, row in enumerate(ROWS)),
    "comment": with_line("# lunch\n"),
    "blank line": with_line("\n"),
    "blank row": with_line(",,,\n"),
    "header again": with_line(HEADER),
    "total": CLEAN + "Total,,7,12.5\nExported today\n",
}


@pytest.mark.parametrize("name", AS_SAVED)
def test_every_digit_and_label_is_kept(read, regular, name):
    tensor = read(AS_SAVED[name])
    assert_array_equal(tensor, VALUES)
    assert tuple(each.tolist() for each in tensor.labels.coords) == AXES
    assert regular.count(True) >= len(regular) - 1 > 5


@pytest.mark.parametrize("gap", [",", ",NA", ",n.a.", ""])
def test_gaps(read, gap):
    tensor = read(with_line(f"{ROWS[2000].rpartition(',')[0]}{gap}\n", instead=True))
    assert_array_equal(tensor, np.where(VALUES.flat[2000] == VALUES, np.nan, VALUES))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("020,NA,1.0,<0.1\n", "line 2002: '<0.1' in column 'signal'"),
        ("020,NA,1.0,3,5\n", "line 2002 has 5 fields"),
        ("001,NA,0.123\n", "line 2002 has too few fields"),
        ("001,,1.0,3.5\n", "line 2002: '' in column 'site'"),
        (ROWS[1000], "line 2002 is a duplicate.*first at line 1002"),
    ],
)
def test_errors_keep_their_line(read, line, cause):
    with pytest.raises(ValueError, match=cause):
        read(with_line(line))


def test_the_guard_counts_distinct_labels(read, monkeypatch):
    monkeypatch.setattr("gpucpd.io.tables.rows._SAMPLE_CHARACTERS", 1000)
    monkeypatch.setenv("GPUCPD_DENSE_LIMIT", str(6 * len(CLEAN)))
    assert_array_equal(read(CLEAN), VALUES)
    with pytest.raises(ValueError, match=r"its first \d+ rows would take.*limit"):
        read("id," + HEADER + "".join(f"r{n},{row}" for n, row in enumerate(ROWS)))
