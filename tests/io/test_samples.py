"""A folder or a pattern of files, with a matrix for each sample."""

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from gpucpd.io import load

EM, EX = [300.5, 310, 320, 330], [260, 250, 240]
PAGES = np.random.default_rng(0).integers(9000, size=(3, 4, 3)) / 4
NAMES = ["s1", "S2", "s10"]


def rows(page, em=EM, ex=EX, corner=""):
    return [[corner, *ex], *([label, *row] for label, row in zip(em, page.tolist(), strict=True))]


def text(page, **labels):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows(page, **labels))


def write(folder, save=text):
    for name, page in zip(NAMES, PAGES, strict=True):
        (folder / f"{name}.txt").write_text(save(page))


AS_SAVED = {
    "plain": text,
    "units below the labels": lambda page: text(page, corner="Sample").replace(
        "\n", "\n\tnm\tnm\tnm\nNormalized by 1.000\t\t\t\n", 1
    ),
    "settings above": lambda page: "Scan\t7\nSlits\t5\t5\t2\nData points\n" + text(page),
    "settings above a corner": lambda page: "Date\t1\t2\t2024\n" + text(page, corner="nm"),
    "a log below": lambda page: text(page) + "\nScan rate\t600\nEnd\n",
    "a total": lambda page: text(page) + "Total\t1\t2\t3\n",
    "zero in the corner": lambda page: text(page, corner=0),
    "no corner": lambda page: text(page)[1:],
    "spaces": lambda page: text(page).replace("\t", "   "),
    "decimal commas": lambda page: text(page).replace("\t", ";").replace(".", ","),
    "a margin": lambda page: "".join(f"\t{line}\t\n" for line in text(page).splitlines()),
}


@pytest.mark.parametrize("name", AS_SAVED)
def test_matrices_as_instruments_save_them(tmp_path, name):
    write(tmp_path, AS_SAVED[name])
    for litter in (".DS_Store", "README.md", "~$s1.xlsx"):
        (tmp_path / litter).write_text("not a sample")
    tensor = load(tmp_path)
    assert_array_equal(tensor, PAGES)
    assert [each.tolist() for each in tensor.labels.coords] == [NAMES, EM, EX]


@pytest.mark.parametrize("corner", ["", "site"])
@pytest.mark.parametrize("ex", [EX, ["pike", "cod", "eel"]])
def test_words_as_labels(tmp_path, corner, ex):
    write(tmp_path, lambda page: "Run\t4\n" + text(page, em="dcba", ex=ex, corner=corner))
    tensor = load(tmp_path)
    assert_array_equal(tensor, PAGES)
    assert [each.tolist() for each in tensor.labels.coords[1:]] == [list("dcba"), ex]


def test_a_pattern_leaves_other_files_out(tmp_path):
    write(tmp_path)
    (tmp_path / "log.csv").write_text("measured on Monday\n")
    with pytest.raises(ValueError, match=r"log\.csv: it holds no matrix.*a pattern"):
        load(tmp_path)
    assert_array_equal(load(tmp_path / "*.txt"), PAGES)
    with pytest.raises(FileNotFoundError, match="pattern"):
        load(tmp_path / "*.dat")


def test_workbooks(tmp_path):
    for name, page in zip(NAMES, PAGES, strict=True):
        book = openpyxl.Workbook()
        for sheet, values in ((book.active, page), (book.create_sheet("Blank"), 0 * page)):
            for row in [["Instrument", "F-7000"], [], *rows(values, corner=None)]:
                sheet.append(row)
        book.save(tmp_path / f"{name}.xlsx")
    with pytest.raises(ValueError, match=r"s1\.xlsx: its sheets are Sheet, Blank"):
        load(tmp_path)
    assert_array_equal(load(tmp_path, variable="Sheet"), PAGES)


def test_grids_are_joined_by_label(tmp_path):
    write(tmp_path)
    (tmp_path / "S2.txt").write_text(text(PAGES[1, ::-1], em=EM[::-1], ex=[250, 240, 230]))
    expected = np.pad(PAGES, [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
    expected[1] = np.roll(expected[1], 1, axis=1)
    tensor = load(tmp_path)
    assert_array_equal(tensor, expected)
    assert tensor.labels.coords[2].tolist() == [260, 250, 240, 230]
    assert "column labels of S2.txt differ" in tensor.notes[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text(PAGES[1], ex=[261, 251, 241]), " has the column labels 261 to 241"),
        (text(PAGES[1], em=[300, 310, 310, 320]), ": line 4: the label 310 recurs"),
        (text(PAGES[1], em=[300, 310, "x", 320]), ": line 4: 'x' is not a label"),
        (text(PAGES[1]) + "340\t1\n", ": line 6 has 2 fields"),
        (text(PAGES[1]) + "340\t1\tOVER\t3\n", ": line 6: 'OVER'"),
        ("3\t1\t2\n9\t7\t8\n4\t6\t5\n", ": it holds no matrix"),
    ],
)
def test_a_faulty_file_is_named(tmp_path, content, cause):
    write(tmp_path)
    (tmp_path / "S2.txt").write_text(content)
    with pytest.raises(ValueError, match=f"S2.txt{cause}"):
        load(tmp_path)
