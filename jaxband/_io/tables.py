"""The reader of covariate, harvest, stratum and other general tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxband._io.cells import is_total, key
from jaxband._io.sources import Source, load
from jaxband._io.table import Table


def read_table(
    source: Source,
    *,
    required: Sequence[str] = (),
    numeric: Sequence[str] = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A table from a file or a DataFrame, without its title, empty rows and total row.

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
    table = without_total_row(table, numbers)
    values = dict(zip(numbers, table.numbers(numbers).T, strict=True))
    return pd.DataFrame(
        {
            names.get(header, header): values[header]
            if header in values
            else pd.array(table.convert(header, str), dtype=str)
            for header in table.columns
        }
    )


def without_total_row(table: Table, numeric: Sequence[str]) -> Table:
    """The table less a last row that is labelled as a total and is the sum of a column."""
    last = len(table) - 1
    labels = [name for name in table.columns if last > 0 and table.cell(last, name) != ""][:1]
    if not labels or table.convert(labels[0], is_total, bool).nonzero()[0].tolist() != [last]:
        return table
    values = table.numbers([name for name in numeric if name not in labels])
    given = ~np.isnan(values[last])
    if given.any() and not np.isclose(np.nansum(values[:last], 0), values[last], 1e-3).any():
        raise table.error(
            last, labels[0], "marks a total, but not of the rows above. Remove or rename the row."
        )
    return table.take(np.arange(last))
