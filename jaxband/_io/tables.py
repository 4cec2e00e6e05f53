"""The reader of covariate, harvest, stratum and other general tables."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxband._errors import JaxbandWarning
from jaxband._io.cells import is_pooled, is_total, key
from jaxband._io.sources import Source, load
from jaxband._io.table import Table

_ONLY_A_TOTAL = ("total", "totals", "subtotal", "subtotals", "grandtotal", "sum")


def read_table(
    source: Source,
    *,
    required: Sequence[str] = (),
    numeric: Sequence[str] = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A table from a file or a DataFrame, without its title, empty rows and total rows.

    Columns named in `required` or `numeric` are found in any letter case and spacing, and take
    the name as given. Those in `numeric` become floats, with NaN for a blank. All others are
    text, with "" for a blank, so that codes keep their leading zeros.
    """
    keys = {key(name) for name in (*required, *numeric)}
    table = load(
        source, lambda name: key(name) in keys, sheet=sheet, encoding=encoding, decimal=decimal
    )
    names = {header: name for name in numeric if (header := table.find(name))}
    numbers = list(names)
    names |= {table.require(name): name for name in required}
    table = without_total_rows(table, numbers, [name for name in names if name not in numbers])
    values = dict(zip(numbers, table.numbers(numbers).T, strict=True))
    return pd.DataFrame(
        {
            names.get(header, header): values[header]
            if header in values
            else pd.array(table.convert(header, str), dtype=str)
            for header in table.columns
        }
    )


def without_total_rows(table: Table, numeric: Sequence[str], keys: Sequence[str] = ()) -> Table:
    """The table less the rows that are labelled as totals and are sums of other rows.

    The label is a row's first cell, or one of its `keys`. One such as "Sport total" or "All" may
    also name an ordinary row, so the numbers decide.
    """
    said = np.full(len(table), "", dtype=object)  # The column in which each row says so.
    open_rows = np.ones(len(table), bool)
    for name in table.columns:
        if name in keys or open_rows.any():
            marked = table.convert(name, lambda cell: is_total(cell) or is_pooled(cell), bool)
            said[marked & (said == "") & (open_rows | (name in keys))] = name
            open_rows &= table.convert(name, lambda cell: cell == "", bool)
    is_part = said == ""
    if is_part.all() or not is_part.any():
        return table
    values = table.numbers([name for name in numeric if name not in set(said)])
    texts = {name: table.convert(name, key) for name in keys}
    rows, kept, previous = np.arange(len(table)), np.ones(len(table), bool), -1
    for row in np.flatnonzero(~is_part).tolist():
        label, stated = table.cell(row, said[row]), values[row]
        alike = is_part
        for name, text in texts.items():
            if name != said[row] and text[row] and not is_total(table.cell(row, name)):
                alike = alike & (text == text[row])
        scopes = [is_part, alike, is_part & (rows > previous) & (rows < row)]
        agree = np.array([np.isclose(np.nansum(values[s], 0), stated, 1e-3) for s in scopes])
        previous = row
        alone = row == len(table) - 1 and is_part[:row].all() and is_total(label)
        if key(label) in _ONLY_A_TOTAL or alone:
            kept[row] = False
            if not agree.any() and not np.isnan(stated).all():
                problem = "marks a total, but not of the rows above. Remove or rename the row."
                raise table.error(row, said[row], problem)
        elif (stated > 0).any():
            several = [scope.sum() > 1 for scope in scopes]
            kept[row] = not agree[several, np.nanargmax(stated)].any()
            if not kept[row]:
                warnings.warn(
                    f"{table.place(row)}: {label!r} adds up other rows, so is left out as a total. "
                    "Remove the row if it is one, and rename it if it is not.",
                    JaxbandWarning,
                    stacklevel=2,
                )
    return table.take(kept)
