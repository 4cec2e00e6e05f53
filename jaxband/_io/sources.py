"""From a text file, a workbook or a DataFrame to a `Table`. Every reader comes through here."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from jaxband._errors import DataError
from jaxband._io import limits, workbooks
from jaxband._io.cells import clean
from jaxband._io.files import File
from jaxband._io.headers import Header, Known, find_header
from jaxband._io.output import unescape
from jaxband._io.rows import Row, data_rows, split
from jaxband._io.table import Column, ColumnBuilder, Table

Source = str | os.PathLike[str] | pd.DataFrame

_TOP = 100  # Rows in which to look for the header.
_CHUNK = 20_000
_ROW_NUMBER = re.compile(r"\d+(:\d+)?")  # RMark's convert.inp writes group:row.
_UNNAMED = re.compile(r"Unnamed: \d+")


def load(
    source: Source | File,
    known: Known,
    *,
    only_known: bool = False,
    foreign: Known | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_bytes: int | None = None,
) -> Table:
    """The table under the header with the most `known` names, without empty rows and notes.

    `foreign` is for a table that has no `sheet` option: a sheet with such a name is passed over.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal is {decimal!r}. Give '.' or ','.")
    wanted = known if only_known else None
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, wanted)
    else:
        if not isinstance(source, File):
            source = File.at(source, encoding, max_bytes or limits.TABLE_BYTES)
        if source.is_workbook:
            table = _from_workbook(source, sheet, known, wanted, foreign)
        else:
            table = _from_text(source, known, wanted)
    return replace(table, decimal=decimal)


def _from_frame(frame: pd.DataFrame, wanted: Known | None) -> Table:
    lines = frame.index.to_flat_index().to_numpy()
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    names = [str(clean(name)) for name in frame.columns]
    columns = []
    for position in _positions(names, wanted, "the DataFrame"):
        column = Column.of(frame.iloc[:, position].to_numpy(dtype=object))
        columns.append((position, column))
    table = _named(Table("the DataFrame", "row", lines, {}), names, columns)
    empty = np.all([_is_blank(column) for _, column in columns], axis=0)
    empty[empty] = [not any(map(str, map(clean, row))) for row in frame[empty].to_numpy()]
    return table.take(~empty)


def _from_workbook(
    file: File, sheet: str | int | None, known: Known, wanted: Known | None, foreign: Known | None
) -> Table:
    pages = workbooks.sheets(file, sheet)
    headers = {
        name: find_header([cells for _, cells in rows[:_TOP]], known)
        for name, rows in pages.items()
        if rows
    }
    if not headers:
        raise DataError(f"{file.path} is empty. Check the file and the sheet.")
    # A sheet of notes or covariates shares a name with the table at most.
    merits = {
        name: (not (foreign and any(map(foreign, h.names))), min(h.n_known, 2), len(h.names) > 1)
        for name, h in headers.items()
    }
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1:
        remedy = f"Choose one, as in sheet={best[0]!r}."
        remedy = "Save the one that you mean as a file of its own." if foreign else remedy
        raise DataError(f"{file.path} has a table on each of the sheets {best}. {remedy}")
    blank = Table(f"{file.path}, sheet {best[0]!r}", "row", np.empty(0), {}, delimiter="")
    return _from_rows(blank, pages[best[0]], headers[best[0]], wanted)


def _from_text(file: File, known: Known, wanted: Known | None) -> Table:
    with closing(file.lines()) as lines:
        top = list(islice(lines, _TOP))
        headers = {}
        for delimiter in ",;\t| ":
            try:
                rows = [cells for _, cells in split(top, delimiter, str(file.path), strict=False)]
            except DataError:
                continue
            headers[delimiter] = find_header(rows, known)
        if not any(header.names for header in headers.values()):
            raise DataError(f"{file.path} is empty, or holds no table. Check the file.")
        # Spaces split titles and names too, so they come last unless they alone find a known name.
        delimiter = max(headers, key=lambda d: (headers[d].n_known > 0, d != " ", headers[d].merit))
        blank = Table(str(file.path), "line", np.empty(0), {}, delimiter)
        body = split(chain(top, lines), delimiter, blank.source, strict=True)
        table = _from_rows(blank, body, headers[delimiter], wanted)
    columns = {
        unescape(name): Column(column.codes, [unescape(str(cell)) for cell in column.values])
        for name, column in table.columns.items()
    }
    return replace(table, columns=columns)


def _from_rows(blank: Table, rows: Iterable[Row], header: Header, wanted: Known | None) -> Table:
    positions = _positions(header.names, wanted, blank.source)
    pick: Callable[[list[Any]], Any] = itemgetter(*positions)
    builders = [ColumnBuilder() for _ in positions]
    numbers = [np.empty(0, int)]
    body = data_rows(
        islice(rows, header.n_rows, None), header.names, f"{blank.source}, {blank.unit}"
    )
    while True:
        lines, chunk = [], []
        for line, cells in islice(body, _CHUNK):
            lines.append(line)
            chunk.append(pick(cells))
        if not chunk:
            break
        numbers.append(np.array(lines))
        block = np.array(chunk, dtype=object).reshape(len(chunk), -1)
        for builder, column in zip(builders, block.T, strict=True):
            builder.add(column)
    columns = [(p, b.column()) for p, b in zip(positions, builders, strict=True)]
    return _named(replace(blank, lines=np.concatenate(numbers)), header.names, columns)


def _positions(names: Sequence[str], wanted: Known | None, source: str) -> list[int]:
    limits.check(len(names), limits.COLUMNS, f"columns in {source}", "Remove stray cells.")
    if not names:
        raise DataError(f"{source} has no columns. Check that it is the right table.")
    chosen = [position for position, name in enumerate(names) if wanted and wanted(name)]
    return chosen or list(range(len(names)))


def _named(table: Table, names: list[str], columns: list[tuple[int, Column]]) -> Table:
    """The table with its columns, less empty margins and the row numbers of R and pandas."""
    named: dict[str, Column] = {}
    for position, column in columns:
        name = names[position]
        if not name or _UNNAMED.fullmatch(name):
            blank = _is_blank(column)
            if blank.all() or (position == 0 and _are_row_numbers(column)):
                continue
            row = int(blank.argmin())
            raise DataError(
                f"{table.place(row)}: column {position + 1} holds "
                f"{column.values[column.codes[row]]!r} but has no name. Name it or remove it."
            )
        if name in named:
            raise DataError(f"{table.source} has two columns {name!r}. Rename or remove one.")
        named[name] = column
    return replace(table, columns=named, header=tuple(filter(None, names)))


def _is_blank(column: Column) -> np.ndarray:
    return np.array([value == "" for value in column.values], dtype=bool)[column.codes]


def _are_row_numbers(column: Column) -> bool:
    distinct = len(column.values) == len(column.codes)
    return distinct and all(_ROW_NUMBER.fullmatch(str(value)) for value in column.values)
