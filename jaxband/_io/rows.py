"""Lines into rows of cells, and which of those rows are data."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from jaxband._errors import DataError
from jaxband._io.cells import clean

#: A row's line number and cells.
Row = tuple[int, list[Any]]

_END = "\ufffe"
_FOOTNOTE = re.compile(r"[#*\u2020]|(notes?|sources?)\b", re.IGNORECASE)
_BAND = re.compile(r"#[\w-]*\d[\w-]*")
#: A rule, a row of dashes, or a unit in brackets.
_ORNAMENT = re.compile(r"[\W_]*|[(\[]\D*[)\]]")


def split(lines: Iterable[str], delimiter: str, source: str, *, strict: bool) -> Iterator[Row]:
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
            f"{source}, line {start}: a quotation mark is left open, or a cell is far too "
            "long. Correct the line."
        ) from None


def _runs_on(cell: str, delimiter: str, width: int) -> bool:
    """Whether a cell of several lines holds other rows, not just a wrapped remark."""
    return "\n" in cell and (cell.endswith(_END) or cell.count(delimiter) >= max(width - 1, 2))


def data_rows(rows: Iterable[Row], names: list[str], place: str) -> Iterator[Row]:
    """Rows of the header's width, less empty rows, rules, comments, footnotes and headers."""
    width = len(names)
    held: list[Row] = []
    previous = None
    for line, cells in rows:
        if len(cells) == width and not held and _is_ordinary(cells, names[0]):
            previous = line
            yield line, cells
            continue
        texts = [str(clean(cell)) for cell in cells]
        filled = [text for text in texts if text]
        if all(map(_ORNAMENT.fullmatch, filled)) or filled == [name for name in names if name]:
            continue
        is_note = _is_note(filled, len(cells), width, set_apart=previous not in (None, line - 1))
        if is_note and filled[0].startswith("#"):
            continue
        if any(texts[width:]) and not is_note:
            raise DataError(
                f"{place} {line} has more cells than the {width} of the header; the last is "
                f"{filled[-1][:60]!r}. Give each column a name, and put quotes round any cell "
                "that holds the separator."
            )
        held.append((line, [*cells, *[""] * width][:width]))
        # Text with rows below it may be a heading that says what they are, so it is not dropped.
        if not is_note:
            previous = line
            yield from held
            held.clear()


def _is_ordinary(cells: list[Any], first_name: str) -> bool:
    """A quick test that passes most rows of data, and no row that `data_rows` would drop."""
    first = str(cells[0])
    return (
        cells.count("") < len(cells) - 1
        and first.strip() != first_name
        and (first[:1].isalnum() or any(str(cell)[:1].isalnum() for cell in cells))
    )


def _is_note(filled: list[str], n_cells: int, width: int, *, set_apart: bool) -> bool:
    """Whether a row is prose: marked as a note, a sentence, or words below an empty row."""
    alone = len(filled) == 1 < width
    if _FOOTNOTE.match(filled[0]):
        return alone or (n_cells != width and not _BAND.fullmatch(filled[0]))
    return alone and filled[0][0].isalpha() and (set_apart or filled[0].count(" ") > 1)
