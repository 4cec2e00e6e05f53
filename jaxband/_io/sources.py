"""From a text file, a workbook or a DataFrame to a `Table`. Every reader comes through here."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from jaxband._io.table import Column, ColumnBuilder, Table

Source = str | os.PathLike[str] | pd.DataFrame
Row = tuple[int, list[Any]]

_TOP = 100  # Rows in which to look for the header.
_CHUNK = 20_000
_END = "\ufffe"
_NOTE = re.compile(r"[#*\u2020]|(notes?|sources?)\b|[^\W\d]\S*( \S+){2}", re.IGNORECASE)
_UNNAMED = re.compile(r"Unnamed: \d+")


def load(
    source: Source | File,
    known: Known,
    *,
    only_known: bool = False,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_bytes: int | None = None,
) -> Table:
    """The table under the header with the most `known` names, without empty rows and notes."""
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal is {decimal!r}. Give '.' or ','.")
    wanted = known if only_known else None
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, wanted)
    else:
        if not isinstance(source, File):
            source = File.at(source, encoding, max_bytes or limits.TABLE_BYTES)
        if source.is_workbook:
            table = _from_workbook(source, sheet, known, wanted)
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
    return table.take(~np.all([_is_blank(column) for _, column in columns], axis=0))


def _from_workbook(
    file: File, sheet: str | int | None, known: Known, wanted: Known | None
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
    merits = {name: (min(h.n_known, 2), len(h.names) > 1) for name, h in headers.items()}
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1:
        raise DataError(
            f"{file.path} has a table on each of the sheets {best}. Choose one, as in "
            f"sheet={best[0]!r}."
        )
    blank = Table(f"{file.path}, sheet {best[0]!r}", "row", np.empty(0), {}, delimiter="")
    return _from_rows(blank, pages[best[0]], headers[best[0]], wanted)


def _from_text(file: File, known: Known, wanted: Known | None) -> Table:
    with closing(file.lines()) as lines:
        top = list(islice(lines, _TOP))
        headers = {}
        for delimiter in ",;\t| ":
            try:
                rows = [cells for _, cells in _split(top, delimiter, file, strict=False)]
            except DataError:
                continue
            headers[delimiter] = find_header(rows, known)
        if not any(header.names for header in headers.values()):
            raise DataError(f"{file.path} is empty, or holds no table. Check the file.")
        # Spaces split titles and names too, so they come last unless they alone find a known name.
        delimiter = max(headers, key=lambda d: (headers[d].n_known > 0, d != " ", headers[d].merit))
        blank = Table(str(file.path), "line", np.empty(0), {}, delimiter)
        body = _split(chain(top, lines), delimiter, file, strict=True)
        return _from_rows(blank, body, headers[delimiter], wanted)


def _split(lines: Iterable[str], delimiter: str, file: File, *, strict: bool) -> Iterator[Row]:
    """Numbered rows. Where `strict`, a quotation that runs on over other rows is an error."""
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    # A quotation still open at the end swallows this extra line, and so is noticed.
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            end = reader.line_num
            if strict and end > start and any(_runs_on(c, delimiter, len(cells)) for c in cells):
                raise csv.Error
            if cells != [_END]:
                yield start, cells
            start = end + 1
    except csv.Error:
        raise DataError(
            f"{file.path}, line {start}: a quotation mark is left open, or a cell is far too "
            "long. Correct the line."
        ) from None


def _runs_on(cell: str, delimiter: str, width: int) -> bool:
    """Whether a cell of several lines holds other rows, not just a wrapped remark."""
    return "\n" in cell and (cell.endswith(_END) or cell.count(delimiter) >= max(width - 1, 2))


def _from_rows(blank: Table, rows: Iterable[Row], header: Header, wanted: Known | None) -> Table:
    positions = _positions(header.names, wanted, blank.source)
    pick: Callable[[list[Any]], Any] = itemgetter(*positions)
    builders = [ColumnBuilder() for _ in positions]
    numbers = [np.empty(0, int)]
    body = _body(islice(rows, header.n_rows, None), header.names, blank)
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


def _body(rows: Iterable[Row], names: list[str], table: Table) -> Iterator[Row]:
    """Rows of the header's width, without empty ones, comments, footnotes and repeated headers."""
    width = len(names)
    notes: list[Row] = []
    for line, cells in rows:
        if len(cells) == width > 1 and not notes and _is_ordinary(cells, names[0]):
            yield line, cells
            continue
        texts = [str(clean(cell)) for cell in cells]
        filled = [text for text in texts if text]
        if not filled or filled == [name for name in names if name]:
            continue
        is_note = width > 1 and len(filled) == 1 and _NOTE.match(filled[0])
        if is_note and filled[0].startswith("#"):
            continue
        if any(texts[width:]) and not is_note:
            raise DataError(
                f"{table.source}, {table.unit} {line} has more cells than the {width} of the "
                f"header; the last is {filled[-1][:60]!r}. Give each column a name, and put "
                "quotes round any cell that holds the separator."
            )
        notes.append((line, [*cells, *[""] * width][:width]))
        # Text with rows below it may be a heading that says what they are, so it is not dropped.
        if not is_note:
            yield from notes
            notes.clear()


def _is_ordinary(cells: list[Any], first_name: str) -> bool:
    """A quick test that passes most rows of data, and no row that `_body` would drop."""
    first = str(cells[0]).strip()
    return first != "" and first != first_name and str(cells[1]).strip() != ""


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
    return distinct and all(str(value).isdecimal() for value in column.values)
