"""The rows of an Excel workbook, .xlsx or .xls."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any

from jaxband._errors import DataError, JaxbandError, choices
from jaxband._io import limits
from jaxband._io.files import File
from jaxband._io.rows import Row

Rows = list[Row]


def sheets(file: File, sheet: str | int | None) -> dict[str, Rows]:
    """The numbered, non-empty rows of the chosen sheet, or else of every visible one."""
    try:
        with file.open() as stream, warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops, none of which are values.
            warnings.simplefilter("ignore")
            if not file.start.startswith(b"PK"):
                _check_size(stream.seek(0, io.SEEK_END), file)
                stream.seek(0)
                return _old_excel(stream.read(), sheet, file)
            with zipfile.ZipFile(stream) as archive:
                _check_size(sum(member.file_size for member in archive.infolist()), file)
            return _excel(stream, sheet, file)
    except JaxbandError:
        raise
    except Exception as error:  # A damaged archive fails in the zip, XML or cell layer, any way.
        raise DataError(
            f"{file.path} could not be read as a workbook ({error}). Open it in a spreadsheet "
            "program and save it as .xlsx or CSV, without a password."
        ) from None


def _excel(stream: Any, sheet: str | int | None, file: File) -> dict[str, Rows]:
    import openpyxl

    book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    visible = {page.title: page.sheet_state == "visible" for page in book.worksheets}
    pages = [book[name] for name in _chosen(visible, sheet, file)]
    for page in pages:
        page.reset_dimensions()  # Some programs store a wrong size, which would cut rows off.
    return {page.title: _rows(page.iter_rows(values_only=True), file) for page in pages}


def _old_excel(content: bytes, sheet: str | int | None, file: File) -> dict[str, Rows]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        # The format stores dates and errors as numbers.
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return (
            xlrd.error_text_from_code[cell.value]
            if cell.ctype == xlrd.XL_CELL_ERROR
            else cell.value
        )

    visible = {page.name: not page.visibility for page in book.sheets()}
    return {
        name: _rows((list(map(value, row)) for row in book.sheet_by_name(name).get_rows()), file)
        for name in _chosen(visible, sheet, file)
    }


def _check_size(size: int, file: File) -> None:
    what = f"bytes in {file.path} once unpacked"
    limits.check(size, limits.WORKBOOK_BYTES, what, "Save the sheet as CSV.")


def _chosen(visible: dict[str, bool], sheet: str | int | None, file: File) -> list[str]:
    if sheet is None:
        return [name for name, shown in visible.items() if shown]
    names = list(visible)
    found = [name for name in names if name.strip().casefold() == str(sheet).strip().casefold()]
    if not found and str(sheet) in map(str, range(len(names))):
        return [names[int(sheet)]]
    if not found:
        raise DataError(f"{file.path} has no sheet {sheet!r}. {choices(sheet, names)}")
    return found[:1]


def _rows(grid: Iterable[Sequence[Any]], file: File) -> Rows:
    rows = []
    for number, row in enumerate(grid, 1):
        cells = ["" if cell is None else cell for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        limits.check(len(cells), limits.COLUMNS, f"columns in {file.path}", "Remove stray cells.")
        if cells:
            rows.append((number, cells))
    return rows
