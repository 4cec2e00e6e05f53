"""`read` and `example`: the ways to a recovery table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import resources

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxband._data import Recoveries
from jaxband._errors import DataError, choices
from jaxband._io import doubts, limits, options
from jaxband._io.covariates import read_covariates
from jaxband._io.files import File
from jaxband._io.histories import read_history_table
from jaxband._io.layout import find_layout, is_fractional, is_known, refuse_measurement
from jaxband._io.mark import Groups, is_mark, read_mark
from jaxband._io.plain import read_plain
from jaxband._io.sources import Source, load
from jaxband._io.table import Table

EXAMPLES = ("johnson_mallards", "pollock_mallards", "brownie_twice_yearly")


def read(
    source: Source | Recoveries,
    *,
    covariates: Source | None = None,
    bird_covariates: Sequence[str] = (),
    intervals: ArrayLike | None = None,
    groups: Groups = (),
    age: str | None = None,
    first_year: int | None = None,
    blank_is_zero: bool = False,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Recoveries:
    """Read a recovery table, a MARK file or RMark's histories. The form is told by the content.

    Args:
        source: A CSV, TSV, workbook or .inp file, or a DataFrame. A table already read is
            returned, with any new `covariates` and `intervals`.
        covariates: A file or DataFrame with ``year``, any groups, and covariates of years.
        bird_covariates: The columns that are measurements of single birds. For a MARK file, names
            for the numbers that follow the frequencies.
        intervals: Years from each pre-season banding to the next. By default the gaps between
            the recovery years, with a warning if any is more than 1.
        groups: For a MARK file, a label for each frequency column or matrix, which go in a column
            ``group``; or such labels by column, as in ``{"age": [...], "sex": [...]}``. For a
            table, columns that are groups whatever they look like.
        age: The group column that is an age at banding.
        first_year: The year of the first occasion of histories or matrices. The default is 1.
        blank_is_zero: Take blanks, dashes and absent rows after release as no recoveries.
        sheet: The sheet of a workbook, by name or counted from 0, if several hold a table.
        encoding: The encoding of text files, if it is not recognised.
        decimal: The decimal mark, ``"."`` or ``","``, if the numbers leave it in doubt.

    Raises:
        DataError: The input is wrong, or can be read in more than one way.

    Example:
        >>> table = {"year": [2001, 2002], "released": [500, 400], 2001: [30, 0], 2002: [18, 25]}
        >>> read(pd.DataFrame(table)).never_recovered.tolist()
        [452, 375]
    """
    measured = options.names(bird_covariates, "bird_covariates")
    first_year = options.year(first_year, "first_year")
    if isinstance(groups, Mapping):
        groups = {str(name): options.listed(labels) for name, labels in groups.items()}
    else:
        groups = options.names(groups, "groups")

    if isinstance(source, Recoveries):
        if measured or groups or age or first_year is not None:
            raise DataError(
                "Only covariates= and intervals= apply to a table that is already read. Pass the "
                "other options when reading its file."
            )
        data = source
    else:
        given = (
            source
            if isinstance(source, pd.DataFrame)
            else File.at(source, encoding, limits.TABLE_BYTES)
        )
        if isinstance(given, File) and is_mark(given):
            start = 1 if first_year is None else first_year
            data = read_mark(
                given,
                groups=groups,
                age=age,
                bird_covariates=measured,
                first_year=start,
                decimal=decimal,
            )
        else:
            table = load(given, is_known, sheet=sheet, decimal=decimal)
            data = _from_table(table, groups, age, measured, first_year, blank_is_zero)
            declared = [table.require(name) for name in groups]
            doubts.warn(doubts.numeric_groups(data, declared))
        if intervals is None:
            doubts.warn(doubts.missing_years(data))
        if age is None and not (isinstance(groups, Mapping) and groups):
            doubts.warn(doubts.age_codes(data))
        doubts.warn(doubts.missing_codes(data.cohorts[list(data.bird_covariates)]))
    if covariates is not None:
        frame = read_covariates(covariates, data, encoding=encoding, decimal=decimal)
        doubts.warn(doubts.missing_codes(frame))
        data = replace(data, covariates=frame)
    if intervals is not None:
        data = replace(data, intervals=np.array(options.listed(intervals), dtype=object))
    return data


def example(name: str) -> Recoveries:
    """A published recovery table.

    Args:
        name: ``"johnson_mallards"`` (Johnson 1974: young and adults), ``"pollock_mallards"``
            (Pollock, Tsai and Hoenig 1994: solicited and reported bands) or
            ``"brownie_twice_yearly"`` (Brownie et al. 1985: banding before and after the season).

    Example:
        >>> example("johnson_mallards").years.tolist()
        [1967, 1968, 1969, 1970]
    """
    if name not in EXAMPLES:
        raise DataError(f"There is no example {name!r}. {choices(name, EXAMPLES)}")
    with resources.as_file(resources.files("jaxband") / "_examples" / f"{name}.csv") as path:
        return read(path)


def _from_table(
    table: Table,
    groups: Groups,
    age: str | None,
    bird_covariates: list[str],
    first_year: int | None,
    blank_is_zero: bool,
) -> Recoveries:
    if isinstance(groups, Mapping) or any(table.find(name) is None for name in groups):
        raise DataError(
            f"groups is {groups!r}, but {table.source} is a table, not a MARK file. List only "
            f"its columns, or leave groups out. They begin: {', '.join(table.header[:12])}."
        )
    layout = find_layout(table, age=age, groups=groups, bird_covariates=bird_covariates)
    if "history" in layout.roles:
        start = 1 if first_year is None else first_year
        return read_history_table(table, layout, start)
    if first_year is not None:
        raise DataError(
            f"{table.source} is a table with years of its own. Leave out first_year, which is "
            "for MARK files and encounter histories."
        )
    data = read_plain(table, layout, blank_is_zero=blank_is_zero)
    for header in set(data.groups) - set(layout.declared):
        if is_fractional(table, header):
            refuse_measurement(table, header)
    return data
