"""Which columns are modes and which are values: guessed, asked for, or given."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gpucpd.io import load

MODES = ["sample", "em", "ex"]
SHAPE = (4, 5, 3)
RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(3, SHAPE)
SIGNAL, NOISE = RNG.random((2, *SHAPE)).round(12)  # openpyxl writes only 16 digits.
AXES = (["s1", "s2", "s3", "s10"], [300, 310, 320, 330, 340], [240, 250, 260])


def long(**values):
    frame = pd.MultiIndex.from_product(AXES, names=MODES).to_frame(index=False)
    return frame.assign(**{name: np.broadcast_to(v, SHAPE).ravel() for name, v in values.items()})


def wide(values, headings):
    frame = pd.MultiIndex.from_product(AXES[:2], names=MODES[:2]).to_frame(index=False)
    return frame.join(pd.DataFrame(values.reshape(-1, 3), columns=headings))


@pytest.fixture(params=["csv", "xlsx", "parquet", "frame"])
def read(request, path):
    """Loads a frame, by way of each kind of table."""

    def read(frame, **options):
        if request.param == "frame":
            return load(frame, **options)
        with path.open("wb") as file:
            save = {"csv": frame.to_csv, "parquet": frame.to_parquet}.get(request.param)
            (save or frame.to_excel)(file, index=False)
        return load(path, **options)

    return read


DEPTH = np.array([10412, 9120, 15000, 8311])[:, None, None]
EVIDENT = {
    "a sample's depth last": long(reads=COUNTS, depth=DEPTH),
    "a group last": long(reads=COUNTS, diet=np.array([1, 1, 2, 2])[:, None, None]),
    "first": long(reads=COUNTS)[["reads", *MODES]],
    "before a mode": long(reads=COUNTS)[["sample", "em", "reads", "ex"]],
    "row numbers": long(reads=COUNTS).reset_index(names="X"),
    "remarks": long(remark=np.where(COUNTS > 5, "high", None), reads=COUNTS),
}


@pytest.mark.parametrize("name", EVIDENT)
def test_the_values_are_what_the_modes_do_not_determine(read, name):
    tensor = read(EVIDENT[name])
    assert_array_equal(tensor, COUNTS)
    assert (tensor.name, list(tensor.labels.dims)) == ("reads", MODES)
    assert "the values are column 'reads'" in tensor.notes[-1]


def test_growth_curves_with_drop_outs(read):
    chick, day = np.indices((20, 8)).reshape(2, -1)
    weights = 40 + 9 * day + chick * day // 3
    frame = pd.DataFrame({"weight": weights, "Time": 2 * day, "Chick": chick, "Diet": chick // 5})
    tensor = read(frame[:-3])
    assert (tensor.name, tensor.labels.dims) == ("weight", ("Time", "Chick"))
    assert_array_equal(tensor.data.T.ravel(), [*weights[:-3], np.nan, np.nan, np.nan])


def test_several_measurements_ask_and_never_become_modes(read):
    frame = long(reads=COUNTS, sd=NOISE, present=(COUNTS > 2) * 1)
    with pytest.raises(ValueError, match="--modes sample em ex --variable reads"):
        read(frame)
    assert_array_equal(read(frame, variable="reads"), COUNTS)
    assert_array_equal(read(frame, variable="present"), COUNTS > 2)


def test_a_column_called_value_is_one_measurement_among_others(read):
    assert_array_equal(read(long(value=SIGNAL, present=(COUNTS > 2) * 1)), SIGNAL)
    with pytest.raises(ValueError, match=r"several tensors: value .*capital"):
        read(long(value=SIGNAL, capital=NOISE))


def test_the_answers_to_a_survey_are_no_modes(read):
    answers = pd.DataFrame(
        np.random.default_rng(0).integers(5, size=(300, 7)), columns=[*"abcdefg"]
    )
    with pytest.raises(ValueError, match=r"not evident.*--modes"):
        read(answers.assign(age=np.arange(300) / 7), variable="age")


def test_repeats_are_not_told_apart_by_a_measurement(read):
    frame = long(depth=RNG.permutation(60).reshape(SHAPE) // 2 * 7, signal=SIGNAL)
    with pytest.raises(ValueError, match=r"not evident.*depth \(30 distinct\).*--modes"):
        read(frame.drop(columns="ex"), variable="signal")


def test_a_ranking_could_be_either_column(read):
    ranks = RNG.permuted(np.broadcast_to([1, 2, 3], SHAPE), axis=2)
    frame = long(rank=ranks)[["rank", *MODES]]
    with pytest.raises(ValueError, match="rank or ex may hold the values"):
        read(frame)
    assert_array_equal(read(frame, modes=MODES), ranks)


def test_modes_give_the_order_and_stack_the_other_numbers(read):
    frame = long(reads=COUNTS, twice=2 * COUNTS, unit="mV")
    assert_array_equal(read(frame, modes=MODES[::-1], variable="reads"), COUNTS.T)
    tensor = read(frame, modes=MODES)
    assert_array_equal(tensor, np.stack([COUNTS, 2 * COUNTS], axis=-1))
    assert tensor.labels.coords[-1].tolist() == ["reads", "twice"]


@pytest.mark.parametrize(
    "headings", [[240, 250, 260], ["otu9", "otu10", "otu2"], ["240 nm", "250 nm", "260 nm"]]
)
def test_wide_tables(read, headings):
    tensor = read(wide(COUNTS, list(map(str, headings))))
    assert_array_equal(tensor, COUNTS)
    assert tensor.labels.coords[-1].tolist() == headings


def test_a_wide_table_of_words_needs_its_modes(read):
    frame = wide(COUNTS, ["pike", "cod", "eel"])
    with pytest.raises(ValueError, match="for a wide table name only the modes"):
        read(frame)
    assert_array_equal(read(frame, modes=MODES[:2]), COUNTS)


def test_a_wide_table_loses_no_column_silently(read):
    with pytest.raises(ValueError, match="about 240 holds numbers"):
        read(wide(SIGNAL, ["about 240", "250", "260"]))
    with pytest.raises(ValueError, match=r"not evident|duplicate"):
        read(wide(COUNTS, ["otu1", "otu2", "otu3"]).drop(columns="sample"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"modes": ["sample", "nm"]}, r"no column named 'nm'.*em \(5 distinct\)"),
        ({"modes": ["sample", "em"], "variable": "reads"}, "is a duplicate"),
        ({"modes": ["sample", "sample"]}, "named twice"),
        ({"modes": [*MODES, "reads"]}, "no column of numbers is left"),
        ({"modes": ["sample"], "variable": "reads"}, "two or more modes"),
    ],
)
def test_wrong_options_are_explained(read, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(long(reads=COUNTS), **options)


def test_modes_are_for_tables(tmp_path):
    np.save(tmp_path / "a.npy", SIGNAL)
    with pytest.raises(ValueError, match="columns of a table, and this is NumPy"):
        load(tmp_path / "a.npy", modes=["a", "b"])


def test_the_index_and_the_types_of_a_frame():
    frame = long(signal=SIGNAL).astype({"sample": "category", "em": "Int64", "signal": "Float64"})
    frame["ex"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame["ex"] - 240, unit="D")
    frame.loc[0, "signal"] = pd.NA
    expected = np.where(SIGNAL.flat[0] == SIGNAL, np.nan, SIGNAL)
    indexed = frame.set_index(MODES)
    for each in (frame, indexed, indexed["signal"], indexed.unstack("em")):
        tensor = load(each)
        is_wide = "column" in tensor.labels.dims
        assert_array_equal(tensor, expected.transpose(0, 2, 1) if is_wide else expected)
    assert load(frame).labels.coords[2][1] == np.datetime64("2024-01-11")


def test_the_sheets_of_a_workbook(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Run 4"]}).to_excel(book, sheet_name="About")
        long(reads=COUNTS).to_excel(book, sheet_name="May", startrow=2, startcol=1)
        long(reads=2 * COUNTS).to_excel(book, sheet_name="June")
    with pytest.raises(ValueError, match=r"May/reads \(4×5×3\), June/reads"):
        load(path)
    assert_array_equal(load(path, variable="May"), COUNTS)
    assert_array_equal(load(path, variable="June/reads", modes=MODES), 2 * COUNTS)


def test_a_constant_is_neither_the_values_nor_a_needless_mode(read):
    frame = long(reads=COUNTS, year=2020)
    sparse = read(long(signal=SIGNAL, year=2020)[NOISE.ravel() < 0.4])
    assert_array_equal(sparse, np.where(NOISE < 0.4, SIGNAL, np.nan))
    assert_array_equal(read(frame[["sample", "year", "em", "ex", "reads"]]), COUNTS)
    matrix = long(group=np.array([*"aabb"])[:, None, None], unit="mV", reads=COUNTS)
    assert_array_equal(read(matrix[matrix["ex"] == 240].drop(columns="ex")), COUNTS[..., 0])


def test_an_axis_that_seldom_recurs_is_still_a_mode(read):
    frame = pd.DataFrame({"dose": [0.5, 1, 1.5, 2, 2.5, 2.5], "day": [1, 2, 1, 2, 1, 2]})
    tensor = read(frame.assign(value=SIGNAL.flat[:6]))
    assert (tensor.labels.dims, tensor.shape) == (("dose", "day"), (5, 2))


def test_rounded_values_need_not_come_last(read):
    at = np.arange(20)
    height = np.array([1.1, 1.2, 1.5, 2.3, 2.4, 2.9, 3.3, 3.4, 4.0, 4.2, 5.1])[at % 11]
    tensor = read(pd.DataFrame({"plot": at // 2, "height": height, "day": at % 7}))
    assert (tensor.name, tensor.labels.dims) == ("height", ("plot", "day"))


@pytest.mark.parametrize(
    "columns",
    [
        {
            "n": [2, 7, 7, 3, 2, 9],
            "a": [*"ppqqrr"],
            "b": [1, 2, 1, 3, 4, 1],
            "c": [1, 2, 3, 4, 1, 1],
        },
        {
            "a": [*"ppqqrr"],
            "b": [*"xyxzyz"],
            "c": [*"uvvuuv"],
            "d": [*"sstttt"],
            "value": NOISE.flat[:6],
        },
    ],
)
def test_small_sparse_tables_ask(read, columns):
    with pytest.raises(ValueError, match="not evident"):
        read(pd.DataFrame(columns))
