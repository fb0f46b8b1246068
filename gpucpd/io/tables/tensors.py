"""The tensors in a table, as coordinates and values."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpucpd.io.conventions.axes import named_labels
from gpucpd.io.conventions.entries import Entries
from gpucpd.io.limits import check_order
from gpucpd.io.source import Candidate
from gpucpd.io.tables.cells import is_total
from gpucpd.io.tables.columns import Column, NumberColumn, Table, TextColumn
from gpucpd.io.tables.coordinates import Axis, axis_of
from gpucpd.io.tables.keys import without
from gpucpd.io.tables.roles import Roles, advice, assign_roles
from gpucpd.model.labels import LabelledTensor

_MOST_NAMED = 6


def candidates(
    table: Table, variable: str | None, modes: Sequence[str] | None, unlisted: str | None
) -> Iterator[Candidate]:
    _name_columns(table)
    roles = assign_roles(table, variable, modes, may_count=unlisted == "zero")
    check_order(len(roles.modes) + roles.is_wide)
    _check_short_rows(table, roles)
    axes = [axis_of(mode, table) for mode in roles.modes]
    for at, mode in enumerate(roles.modes):
        axes[at] = _with_spellings_joined(axes, at, mode.name, table)
    if unused := without(table.columns, [*roles.modes, *roles.values]):
        table.notes.append(f"left out {_named(unused)}: neither a mode nor the values")

    names, coords = [mode.name for mode in roles.modes], [axis.labels for axis in axes]
    if roles.is_wide:
        headings = TextColumn.of("", [each.name for each in roles.values], lambda _: "the header")
        across = axis_of(headings, table)
        if len(across.labels) < len(roles.values):
            raise ValueError("two of its columns of values have the same label")
        # Words keep the order that their author gave them.
        if across.labels.dtype.kind == "U":
            across = Axis(across.labels[across.positions], np.arange(len(roles.values)))
        roles = roles._replace(values=[roles.values[at] for at in np.argsort(across.positions)])
        names, coords = [*names, "column"], [*coords, across.labels]
    labels = named_labels(names, coords)
    shape = tuple(map(len, coords))

    def read(columns: list[Column]) -> LabelledTensor:
        values = [table.numbers(column) for column in columns]
        entries = Entries(
            shape[: len(axes)],
            [axis.positions for axis in axes],
            np.column_stack(values) if roles.is_wide else values[0],
            table.place,
        )
        held = _named(columns) if columns[0] in table.columns else "counts of rows"
        reading = f"the values are {held}; the modes are {', '.join(labels.dims)}"
        notes = [reading]
        if unlisted == "zero":
            entries = entries.summed(notes)
        else:
            entries.refuse_repeats(
                lambda: (
                    f" ({reading}); average or remove repeats, add a column that tells them "
                    "apart, or sum them with unlisted='zero' or --unlisted zero; "
                    f"{advice(table, roles)}"
                )
            )
        data = entries.tensor(notes, is_partial=unlisted != "zero")
        return LabelledTensor(data, labels, notes=tuple(notes))

    choice = advice(table, roles) if len(roles.values) > 1 else ""
    for columns in [roles.values] if roles.is_wide else [[each] for each in roles.values]:
        name = f"{columns[0].name} to {columns[-1].name}" if roles.is_wide else columns[0].name
        dtypes = (each.values.dtype for each in columns if isinstance(each, NumberColumn))
        dtype = np.result_type(float, *dtypes)
        yield Candidate(name, shape, dtype, partial(read, columns), choice, lists_entries=True)


def _name_columns(table: Table) -> None:
    if not any(column.name for column in table.columns):
        table.notes.append("the table has no header, so its columns are named by number")
    taken = set()
    for number, column in enumerate(table.columns, 1):
        if column.name in taken and column.name[0].isdecimal():
            raise ValueError(f"two of its columns are headed {column.name!r}")
        if not column.name or column.name in taken:
            column.name = f"{column.name or 'column'}{number}"
        taken.add(column.name)


def _named(columns: list[Column]) -> str:
    names = [repr(column.name) for column in columns]
    if len(names) > _MOST_NAMED:
        return f"the {len(names)} columns from {names[0]} to {names[-1]}"
    return f"column{'s' * (len(names) > 1)} {', '.join(names)}"


def _check_short_rows(table: Table, roles: Roles) -> None:
    """A short row may lack its last values. If it lacks a label, a value has taken its place."""
    if not (short := table.short_rows):
        return
    for mode in roles.modes:
        in_full_rows = np.isin(mode.codes[short], np.delete(mode.codes, short))
        if len(short) < table.rows / 2 and not in_full_rows.all():
            raise ValueError(
                f"{table.place(short[int(in_full_rows.argmin())])} has too few fields, and a "
                f"label in column {mode.name!r} that no full row has; write every field"
            )
    more = f" and {len(short) - 1} more rows end" if len(short) > 1 else " ends"
    table.notes.append(f"{table.place(short[0])}{more} early, so the last cells there are missing")


def _with_spellings_joined(axes: list[Axis], at: int, name: str, table: Table) -> Axis:
    """Labels that differ only in case are one, if they fill each other's gaps in a full grid."""
    labels, positions = axes[at]
    if labels.dtype.kind != "U":
        return axes[at]
    spellings = defaultdict(list)
    for position, label in enumerate(labels.tolist()):
        spellings[label.casefold()].append(position)
        if is_total(label):
            table.notes.append(f"{label!r} in column {name!r} is fitted like any other label")
    if not (alike := [group for group in spellings.values() if len(group) > 1]):
        return axes[at]

    usual, uses = np.arange(len(labels)), np.bincount(positions)
    for group in alike:
        usual[group] = max(group, key=uses.__getitem__)
    kept, renumbered = np.unique(usual, return_inverse=True)
    joined = Axis(labels[kept], renumbered[positions])
    trial = [*axes[:at], joined, *axes[at + 1 :]]
    cells: Any = np.column_stack([axis.positions for axis in trial])
    if len(np.unique(cells, axis=0)) < table.rows:
        return axes[at]
    is_full = table.rows >= 0.75 * math.prod(len(axis.labels) for axis in trial)
    listed = "; ".join(" and ".join(map(repr, labels[group].tolist())) for group in alike[:5])
    outcome = "were taken for one label" if is_full else "were kept apart; respell one to join them"
    table.notes.append(f"{listed} in column {name!r} fill each other's gaps, and {outcome}")
    return joined if is_full else axes[at]
