"""Rows of results as a message names them."""

import pandas as pd

from jaxband._fit import summary, table


def listed(labels: pd.DataFrame) -> str:
    """The first rows' names, and how many more there are."""
    more = len(labels) - summary.MOST_NAMES
    names = ", ".join(table.row_names(labels[: summary.MOST_NAMES]))
    return f"{names} and {more:,} more" if more > 0 else names
