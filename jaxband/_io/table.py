"""A table of cells that knows where each came from, and turns its columns into values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxband._errors import DataError, choices
from jaxband._io import limits, numerals
from jaxband._io.cells import Cell, clean, key


@dataclass(frozen=True)
class Column:
    """Cells as codes into their distinct values, so that each value is worked on only once."""

    codes: np.ndarray
    values: list[Cell]

    @staticmethod
    def of(cells: Sequence[Any] | np.ndarray) -> Column:
        """The column of these cells, cleaned."""
        builder = ColumnBuilder()
        builder.add(np.asarray(cells, dtype=object))
        return builder.column()

    def used(self) -> np.ndarray:
        """The codes that occur, in order of first appearance."""
        return pd.unique(self.codes)


class ColumnBuilder:
    """Collects a column chunk by chunk, keeping one copy of each distinct value."""

    def __init__(self) -> None:
        self._values: dict[Cell, int] = {}
        self._codes = [np.empty(0, np.int32)]

    def add(self, cells: np.ndarray) -> None:
        try:
            codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        except TypeError:  # Lists and the like, which cannot be hashed.
            codes, distinct = np.arange(len(cells)), cells
        known = [self._values.setdefault(clean(cell), len(self._values)) for cell in distinct]
        self._codes.append(np.array(known, dtype=np.int32)[codes])

    def column(self) -> Column:
        return Column(np.concatenate(self._codes), list(self._values))


@dataclass(frozen=True)
class Table:
    """Named columns of cleaned cells.

    Attributes:
        source: The file, as a message names it.
        unit: What its rows are called: ``line`` or ``row``.
        lines: The number, or the DataFrame index, of each row.
        header: The names of all the columns, including any that were not kept.
        delimiter: What separated the cells, which hints at the decimal mark.
        decimal: The decimal mark, if the user gave it.
    """

    source: str
    unit: str
    lines: np.ndarray
    columns: Mapping[str, Column]
    delimiter: str = ","
    decimal: str | None = None
    header: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: np.ndarray) -> Table:
        """Some of the rows."""
        columns = {name: Column(c.codes[rows], c.values) for name, c in self.columns.items()}
        return replace(self, lines=self.lines[rows], columns=columns)

    def find(self, name: str) -> str | None:
        """The header that is `name`, exactly or else in any case and spacing."""
        if name in self.columns:
            return name
        found = [header for header in self.columns if key(header) == key(name)]
        if len(found) > 1:
            raise DataError(
                f"{self.source}: both {found[0]!r} and {found[1]!r} could be the column {name!r}. "
                "Rename or remove one."
            )
        return found[0] if found else None

    def require(self, name: str) -> str:
        """As `find`, where the column must exist."""
        header = self.find(name)
        if header is None:
            raise DataError(f"{self.source} has no column {name!r}. {choices(name, self.columns)}")
        return header

    def place(self, row: int) -> str:
        """A row as a message names it."""
        return f"{self.source}, {self.unit} {self.lines[row]}"

    def cell(self, row: int, name: str) -> Cell:
        """One cell."""
        column = self.columns[name]
        return column.values[column.codes[row]]

    def error(self, row: int, name: str, problem: str) -> DataError:
        """The error for one cell; `problem` goes on from its value, and ends with the remedy."""
        cell = self.cell(row, name)
        shown = "a blank" if cell == "" else repr(cell[:60] if isinstance(cell, str) else cell)
        return DataError(f"{self.place(row)}, column {name!r}: {shown} {problem}")

    def refuse(self, bad: np.ndarray, name: str, problem: str) -> None:
        """Raise the error for the first of the `bad` cells of a column, if there is one."""
        if bad.any():
            raise self.error(int(bad.argmax()), name, problem)

    def convert(self, name: str, read: Callable[[Cell], Any], dtype: Any = object) -> np.ndarray:
        """`read` of each cell. It raises a ValueError, holding the problem, to refuse one."""
        column = self.columns[name]
        results = np.zeros(len(column.values), dtype)
        for code in column.used():
            try:
                results[code] = read(column.values[code])
            except ValueError as problem:
                raise self.error(int((column.codes == code).argmax()), name, str(problem)) from None
        return results[column.codes]

    def distinct(self, name: str) -> list[Cell]:
        """The values of a column, in order of first appearance."""
        column = self.columns[name]
        return [column.values[code] for code in column.used()]

    def numbers(self, names: Sequence[str], *, whole: bool = False) -> np.ndarray:
        """Columns that share a way of writing numbers, shape (row, name). Blanks are NaN."""
        decimal = self.decimal or self._decimal_mark(names, whole)

        def read(cell: Cell) -> float:
            number = numerals.parse(cell, decimal)
            if number is None or math.isinf(number):
                raise ValueError(
                    f"is not a number (the decimal mark is {decimal!r}). Correct it, or pass "
                    "decimal= if the mark is wrong."
                )
            if whole and not math.isnan(number):
                if number < 0 or not number.is_integer():
                    kind = "negative" if number < 0 else "fractional"
                    raise ValueError(f"is {kind}. Give a whole number, 0 or more.")
                if number > limits.BIRDS:
                    raise ValueError(f"is over the limit of {limits.BIRDS:,}. Correct it.")
            return number

        result = np.empty((len(self), len(names)))
        for position, name in enumerate(names):
            result[:, position] = self.convert(name, read, float)
        return result

    def filled(self, names: Sequence[str], *, whole: bool = False) -> np.ndarray:
        """As `numbers`, where no cell may be blank."""
        values = self.numbers(names, whole=whole)
        for name, column in zip(names, values.T, strict=True):
            self.refuse(np.isnan(column), name, "is no number. Fill it in, or remove the row.")
        return values

    def _decimal_mark(self, names: Iterable[str], whole: bool) -> str:
        cells = [cell for name in names for cell in self.distinct(name)]
        mark = numerals.decimal_mark(cells, self.delimiter, whole=whole)
        if mark is None:
            for name in names:
                self.refuse(
                    self.convert(name, numerals.is_doubtful, bool),
                    name,
                    "could hold a thousands separator or be a fractional number. Say which mark "
                    "is the decimal one, with decimal='.' or decimal=','.",
                )
        return mark or "."
