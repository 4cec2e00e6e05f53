"""Records on their way to the table, with an account of those left out."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxband._errors import DataError, choices
from jaxband._io import options
from jaxband._io.cells import Cell, clean
from jaxband._io.records import bbl
from jaxband._io.records.fields import PREFIX
from jaxband._io.table import Table

#: For each field or column, a value, a list of values, or a test of the cell's text.
Conditions = Mapping[str, Any]

_WHOLE = re.compile(r"0*(\d+)(?:[.,]0+)?")


def code(cell: Cell) -> str:
    """A code as it is compared: in lower case, and with 01 the same as 1."""
    text = str(cell).casefold()
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


class Ledger:
    """The bandings, or the encounters, that are still in use.

    Records leave only through `leave_out`, which counts them, so the report always adds up.

    Attributes:
        fields: The header of each field.
        values: Arrays with an entry for each record in use: ``row``, its first position in this
            ledger, ``birds``, and whatever the reader has worked out so far.
    """

    def __init__(self, kind: str, table: Table, fields: dict[str, str]) -> None:
        self.kind, self.table, self.fields = kind, table, fields
        self.is_export = bbl.is_export(table.columns)
        birds = np.ones(len(table))
        if "count" in fields:
            birds = table.filled([fields["count"]], whole=True)[:, 0]
        self.values: dict[str, np.ndarray] = {"row": np.arange(len(table)), "birds": birds}
        self._left_out: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.table)

    def leave_out(self, unwanted: np.ndarray, reason: str) -> None:
        """Drop some records, counting them under a reason."""
        if unwanted.any():
            amounts = np.array([unwanted.sum(), self.values["birds"][unwanted].sum()])
            self._left_out[reason] = self._left_out.get(reason, 0) + amounts
            kept = np.flatnonzero(~unwanted)
            self.table = self.table.take(kept)
            self.values = {name: values[kept] for name, values in self.values.items()}

    def report(self) -> pd.DataFrame:
        """Rows and birds for each reason, and for those used."""
        entries = self._left_out | {"used": np.array([len(self), self.values["birds"].sum()])}
        return pd.DataFrame(
            [(self.kind, reason, *map(int, amounts)) for reason, amounts in entries.items()],
            columns=["records", "reason", "rows", "birds"],
        )

    def find(self, name: str) -> str | None:
        """The header of a field, or of a column named directly."""
        header = self.fields.get(name) or self.table.find(name)
        if header is None and self.kind == "encounters" and name.startswith(PREFIX):
            bare = self.table.find(name.removeprefix(PREFIX))
            # Beside the fields of the banding, a bare name is one of those.
            return None if bare in self.fields.values() else bare
        return header

    def require(self, name: str) -> str:
        """As `find`, where the column must exist."""
        header = self.find(name)
        if header is None:
            raise DataError(
                f"The {self.kind} in {self.table.source} have no {name!r}. Name its column, as in "
                f"columns={{{name!r}: ...}}. {choices(name, self.table.header)}"
            )
        return header

    def meaning(self, name: str) -> Callable[[Cell], str]:
        """A function from a cell of this field to its text, with the laboratory's codes decoded."""
        if not self.is_export:
            return str
        header = self.require(name)
        field = next((field for field, own in self.fields.items() if own == header), name)
        words = bbl.MEANINGS.get(field.removeprefix(PREFIX), {})
        return lambda cell: words.get(
            code(cell), code(cell) if str(cell).isdecimal() else str(cell)
        )

    def matches(self, name: str, wanted: Any, *senses: Callable[[Cell], str]) -> np.ndarray:
        """Which records have one of the `wanted` values, as written or in one of its `senses`."""
        header = self.require(name)
        if callable(wanted):
            return self.table.convert(header, lambda cell: bool(wanted(str(cell))), bool)
        codes = {code(clean(value)) for value in options.listed(wanted)}
        readings = (str, self.meaning(name), *senses)
        return self.table.convert(
            header, lambda cell: any(code(read(cell)) in codes for read in readings), bool
        )
