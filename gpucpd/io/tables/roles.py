"""Which columns of a table are its modes, and which its values.

The modes are a *key*: no two rows have the same labels in them. A guess stands only where one
reading is clearly right; otherwise the error lists the columns and the options to give.
"""

import math
import re
import shlex
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucpd.io.limits import format_shape
from gpucpd.io.tables import keys
from gpucpd.io.tables.cells import is_number, is_total
from gpucpd.io.tables.columns import Column, NumberColumn, Table
from gpucpd.io.tables.keys import grid_size, without
from gpucpd.io.tables.rows import TO_COUNT, column_names

_VALUE_NAME = re.compile(r"values?", re.IGNORECASE)
_ROW_NAME = re.compile(r"column1|id|index|no\.?|row|rownames|unnamed: 0|\.\.\.1", re.IGNORECASE)
_BOOKKEEPING = re.compile(
    r"(.*[_ .])?(id|flag|qc|batch|run|order|plate|block|rep|replicate)", re.IGNORECASE
)
_NUMBERED_NAME = re.compile(r"(\D*)\d[\d.,/-]*(\D*)")
_MOST_SEARCHED = 12  # Columns among whose subsets a key is sought.
_MOST_LISTED = 20
_MOST_NUMERIC_MODES = 5  # In a sparse table. With more, it is a survey rather than a tensor.
_FEW_ROWS = 10  # So few can differ in some of their modes by chance.
_TELLING_BITS = 7  # Of agreement, which chance gives once in about a hundred tables.
_RECURRING = 0.6  # Distinct labels for each row, at most, where the rows fill a grid.
# Shares of a tensor's cells below which its modes are in doubt.
_SPARSE, _NEARLY_EMPTY, _ALL_BUT_EMPTY = 1 / 3, 0.05, 0.01


class Roles(NamedTuple):
    """The `values` of a wide table form one more mode. In a long one, each is a tensor."""

    modes: list[Column]
    values: list[Column]
    is_wide: bool = False


def assign_roles(
    table: Table, variable: str | None, modes: Sequence[str] | None, *, may_count: bool
) -> Roles:
    """With `may_count`, a table that has only modes is one of events, each of which counts 1."""
    chosen = [] if variable is None else [_column(table, variable)]
    if modes is None:
        return _guessed(table, chosen)
    names = column_names(modes, {column.name for column in table.columns})
    given = [_column(table, name) for name in names]
    if len({*given, *chosen}) < len(given) + len(chosen):
        raise ValueError("a column is named twice, among the modes and the variable")
    rest = without(table.columns, [*given, *_row_numbers(table)])
    values = chosen or [each for each in rest if each.is_numeric and not is_total(each.name)]
    if not values and may_count:
        values = [NumberColumn("count", np.ones(table.rows))]
    if not values:
        raise ValueError(
            f"no column of numbers is left for the values; {TO_COUNT}; {advice(table)}"
        )
    if len(given) + (len(values) > 1) < 2 or not given:
        raise ValueError(f"a tensor needs two or more modes; {advice(table)}")
    return Roles(given, values, is_wide=len(values) > 1)


def advice(table: Table, roles: Roles | None = None) -> str:
    """The columns, and how to say what they are. `roles` make the example."""
    columns = table.columns
    listed = [f"{each.name} ({each.levels} distinct)" for each in columns[:_MOST_LISTED]]
    if len(columns) > _MOST_LISTED:
        listed.append(f"{len(columns) - _MOST_LISTED} more")
    modes = [each.name for each in (roles.modes if roles and roles.modes else columns[:-1])[:6]]
    value = (roles.values if roles and roles.values else columns[-1:])[0].name
    return (
        f"its columns are {', '.join(listed)}; name the modes and the values, as in "
        f"modes={modes}, variable={value!r} in Python or --modes {shlex.join(modes)} --variable "
        f"{shlex.quote(value)} on the command line; for a wide table name only the modes, and "
        "the other columns of numbers form one more"
    )


def _column(table: Table, name: str) -> Column:
    for column in table.columns:
        if column.name == name:
            return column
    raise ValueError(f"it has no column named {name!r}; {advice(table)}")


def _guessed(table: Table, chosen: list[Column]) -> Roles:
    row_numbers = without(_row_numbers(table), chosen)
    columns = without(table.columns, row_numbers)
    if not any(column.is_numeric for column in columns):
        raise ValueError(f"none of its columns holds numbers; {TO_COUNT}")

    # Columns headed by numbers, such as wavelengths, hold values unless all are so headed.
    headed = [column for column in columns if is_number(column.name)]
    if not 2 <= len(headed) < len(table.columns):
        headed = []
    named = chosen or [column for column in columns if _VALUE_NAME.fullmatch(column.name)][:1]
    free = without(columns, [*named, *headed])
    if headed:
        free = [column for column in free if not is_total(column.name)] or row_numbers
    needs_value = not (named or headed)
    modes = _dense_modes(table, free, needs_value, least=1 if headed else 2)
    modes = modes or _sparse_modes(table, free, needs_value)

    numbers = [column for column in without(columns, modes) if column.is_numeric]
    values = named or headed or _measurements(table, modes, numbers)
    if named and not chosen:  # Beside other measurements, a value may be a price.
        rivals = without(_measurements(table, modes, numbers), named)
        values = [*named, *(each for each in rivals if 2 * each.levels > table.rows)]
    is_wide = not named and (bool(headed) or _form_a_series(values))
    roles = Roles(modes, values, is_wide)
    if not is_wide:
        roles = roles._replace(modes=_with_constant_modes(table, columns, roles))
    if len(roles.modes) + is_wide < 2 or not roles.modes:
        raise _unclear(table, roles, "a long table needs recurring labels for two or more modes")
    strays = [each for each in without(numbers, headed) if is_wide and _is_measured(each, modes)]
    if headed and strays and len(modes) > 1:
        raise _unclear(table, roles, f"{strays[0].name} holds numbers, but is not headed by one")
    _check_plausible(table, roles)
    return roles


def _row_numbers(table: Table) -> list[Column]:
    """The first column, if it only numbers or names the rows."""
    first, has_header = table.columns[0], table.columns[-1].name != f"column{len(table.columns)}"
    if len(table.columns) < 3 or not first.levels == table.rows > 1:
        return []
    if has_header and _ROW_NAME.fullmatch(first.name):
        return [first]
    if not first.is_numeric or first.has_fractions or _VALUE_NAME.fullmatch(first.name):
        return []
    try:
        steps = np.diff(numbers := table.numbers(first))
    except ValueError:
        return []
    # R heads them X, and keeps the old numbers when rows are dropped.
    counts_up = (steps > 0).all() if first.name == "X" else (steps == 1).all() and numbers[0] <= 1
    has_values = any(each.is_numeric and 2 * each.levels > table.rows for each in table.columns[1:])
    return [first] if counts_up and (first.name == "X" or has_values) else []


def _dense_modes(table: Table, free: list[Column], needs_value: bool, least: int) -> list[Column]:
    """A key that fills its grid, as the factors of an experiment do, or nothing."""
    most = _RECURRING * table.rows if least > 1 else table.rows
    # Counting a column's labels takes a sort, so the search asks only for those that it reaches.
    pool: Iterable[Column] = (column for column in free if 1 < column.levels <= most)
    if len(free) > _MOST_SEARCHED:
        likeliest = sorted(pool, key=lambda column: column.is_numeric)[:_MOST_SEARCHED]
        pool = [column for column in free if column in likeliest]
    numbers = [column for column in free if column.is_numeric]
    found = (
        key for key in keys.dense_keys(pool, table.rows) if not needs_value or without(numbers, key)
    )
    key = next(found, [])
    # Rankings fill a grid as well as the items ranked, and values come first as well as last.
    left_over = without(numbers, key)
    if needs_value and len(left_over) == 1 and numbers[0] is free[0] and free[0] in key:
        first, last = free[0], left_over[0]
        rivals = (rival for rival in found if last in rival and first not in rival)
        if not last.has_fractions and any(rivals) and not keys.determine([first], last):
            raise _either(table, first, Roles(key, left_over))
    return key


def _sparse_modes(table: Table, free: list[Column], needs_value: bool) -> list[Column]:
    """Where most cells are unlisted: every column of labels that the others do not determine."""
    rows = table.rows
    numbers = [column for column in free if column.is_numeric]
    values = [
        each for each in numbers if each.levels > (_RECURRING if each.has_fractions else 0.9) * rows
    ]
    if needs_value and not values:  # Rounded measurements recur, but unevenly.
        varied = [each for each in numbers if each.has_fractions and 2 * each.levels > rows]
        values = [each for each in varied if not _is_evenly_spaced(each)][-1:]
    if needs_value and not values:
        values = numbers[-1:]
        _check_unrivalled(table, without(free, values), values[0])
    elif needs_value and len(values) == 1 and _may_be_an_axis(values[0], numbers[-1], rows):
        raise _either(table, values[0], Roles(without(free, numbers[-1:]), numbers[-1:]))
    modes = [column for column in without(free, values) if column.levels > 1]
    for column in values[:-1] if needs_value else values:
        is_axis = column.levels <= 0.9 * rows and _is_evenly_spaced(column, gaps=6)
        if is_axis and (len(modes) < 2 or not keys.is_key(modes, rows)):
            modes = [each for each in free if each in modes or each is column]
    if len(modes) > _MOST_SEARCHED:
        raise _unclear(table, Roles(modes, values), "no few of its columns tell its rows apart")
    for column in reversed(modes[:]):
        others = without(modes, [column])
        if len(others) >= 2 and (
            keys.make_needless(others, column, rows)
            or any(_is_property(column, other, rows) for other in others)
        ):
            modes = others
    return modes


def _may_be_an_axis(column: Column, last: Column, rows: int) -> bool:
    """Among few rows the steps of an axis hardly recur, and so pass for measurements."""
    is_rivalled = column is not last and last.levels > 1
    return is_rivalled and column.levels < rows and _is_evenly_spaced(column)


def _is_property(column: Column, of: Column, rows: int) -> bool:
    """Whether one column determines another, in more rows than would agree by chance."""
    is_telling: bool = (rows - of.levels) * math.log2(column.levels) >= _TELLING_BITS
    return is_telling and keys.determine([of], column)


def _check_unrivalled(table: Table, modes: list[Column], last: Column) -> None:
    """The last numbers are the values by custom alone, which a likelier column of values belies."""
    for rival in (mode for mode in modes if mode.is_numeric and mode.levels > 1):
        if last.levels == 1:
            is_likelier = not _marks_presence(last)
        else:
            is_likelier = rival.levels >= 2 * last.levels or (
                rival.levels >= last.levels
                and _is_evenly_spaced(last)
                and not _is_evenly_spaced(rival)
            )
        if is_likelier and keys.is_key([*without(modes, [rival]), last], table.rows):
            raise _either(table, rival, Roles(modes, [last]))


def _measurements(table: Table, modes: list[Column], numbers: list[Column]) -> list[Column]:
    if len(numbers) == 1:
        return numbers
    numbered = [column for column in numbers if _stem(column)]
    series = set(numbered if _form_a_series(numbered) else ())
    measured = [each for each in numbers if each in series or _is_measured(each, modes)] or numbers
    is_sparse = 2 * table.rows < grid_size(modes)
    return [
        each
        for each in measured
        if each.levels > 1 or each in series or (is_sparse and _marks_presence(each))
    ] or measured


def _marks_presence(column: Column) -> bool:
    """A column of ones can be the values of a sparse table. Another constant is a setting."""
    return np.array_equal(_distinct(column), [1])


def _is_evenly_spaced(column: Column, gaps: float = 0) -> bool:
    """Whether its numbers are steps along an axis, with at most so many `gaps` for each."""
    steps = np.diff(_distinct(column).real)
    if not len(steps) or not np.isfinite(steps).all() or not steps.all():
        return False
    with np.errstate(over="ignore"):
        multiples = steps / steps.min()
    return bool(multiples.sum() < (1 + gaps) * len(steps) + 0.5) and np.allclose(
        multiples, multiples.round()
    )


def _distinct(column: Column) -> NDArray[Any]:
    if isinstance(column, NumberColumn):
        return column.distinct
    try:
        return np.unique(column.parsed(column.shown_mark or "."))
    except ValueError:
        return np.empty(0)


def _is_measured(column: Column, modes: list[Column]) -> bool:
    """Whether a column of numbers describes a cell, and not a sample or a run."""
    if is_total(column.name) or (_BOOKKEEPING.fullmatch(column.name) and not column.has_fractions):
        return False
    return not any(keys.determine(without(modes, [each]), column) for each in modes)


def _stem(column: Column) -> tuple[str, ...] | None:
    """What surrounds the number in a heading such as otu12, 240 nm or a date."""
    match = _NUMBERED_NAME.fullmatch(column.name)
    return match.groups() if match and match[1] != "column" else None


def _form_a_series(columns: list[Column]) -> bool:
    """Whether the headings differ only in a number, as do otu1 and otu2, or dates."""
    stems = set(map(_stem, columns))
    return len(columns) > 1 and len(stems) == 1 and None not in stems


def _with_constant_modes(table: Table, columns: list[Column], roles: Roles) -> list[Column]:
    """A table of one sample is still a tensor of three modes.

    A constant that follows three columns of labels is a unit or a remark, even if one is no mode.
    """
    labels = [
        each
        for each in without(columns, roles.values)
        if each in roles.modes or not each.is_numeric or 2 * each.levels <= table.rows
    ]
    kept = roles.modes[:]
    for at, column in reversed(list(enumerate(labels))):
        if column.levels == 1 and len({*labels[:at], *kept}) < 3:
            kept.append(column)
    return [column for column in columns if column in kept]


def _check_plausible(table: Table, roles: Roles) -> None:
    """Refuse a reading in which a measurement may have been taken for a mode."""
    modes, rows = roles.modes, table.rows
    kin = [mode for mode in modes if mode.is_numeric and _form_a_series([mode, roles.values[-1]])]
    if 0 < len(kin) < len(modes):
        doubt = f"{kin[0].name} is named like the values, yet needed to tell the rows apart"
        raise _unclear(table, roles._replace(modes=without(modes, kin)), doubt)
    filled = rows / grid_size(modes)
    if filled < 1 and rows <= _FEW_ROWS:
        unused = without(table.columns, [*modes, *roles.values])
        if len(labels := [each for each in unused if 1 < each.levels <= _RECURRING * rows]) > 1:
            doubt = f"so few rows do not show whether {labels[0].name} is a mode"
            raise _unclear(table, roles, doubt)
    if filled >= 0.5:
        return
    if filled < _ALL_BUT_EMPTY and sum(mode.is_numeric for mode in modes) > _MOST_NUMERIC_MODES:
        raise _unclear(table, roles, f"{len(modes)} modes would leave the tensor nearly empty")
    for mode in (each for each in reversed(modes) if each.is_numeric and each.levels > 1):
        if not (others := without(modes, [mode])):
            continue
        repeats = keys.rows_per_cell(others)
        # The other modes make a whole design, with as many rows in each cell.
        is_design = sum(each.levels > 1 for each in others) + roles.is_wide > 1
        is_design = is_design and len(repeats) >= 0.9 * grid_size(others)
        is_design = is_design and np.bincount(repeats).max() >= 0.75 * len(repeats)
        is_idle = len(repeats) == rows or (mode.has_fractions and filled < _ALL_BUT_EMPTY)
        if (is_design and filled < _SPARSE) or (is_idle and filled < _NEARLY_EMPTY):
            shape = format_shape([each.levels for each in modes])
            doubt = f"with {mode.name} as a mode, its rows fill only {filled:.1%} of {shape} cells"
            if len(repeats) < rows:
                doubt += ", and without it some cells are listed twice"
            raise _unclear(table, roles._replace(modes=others), doubt)
    if len(roles.values) == 1 and (value := roles.values[0]).levels > 1:
        for mode in modes:
            if keys.determine([mode], value):
                raise _unclear(table, roles, f"{value.name} only depends on {mode.name}")


def _either(table: Table, rival: Column, roles: Roles) -> ValueError:
    return _unclear(table, roles, f"{rival.name} or {roles.values[0].name} may hold the values")


def _unclear(table: Table, roles: Roles, doubt: str) -> ValueError:
    if table.short_rows:
        doubt += f" ({table.place(table.short_rows[0])} has too few fields)"
    return ValueError(f"its modes are not evident: {doubt}; {advice(table, roles)}")
