"""`read_records`: a recovery table, and an account of every record that is not in it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxband._data import RESERVED, Recoveries
from jaxband._errors import DataError
from jaxband._io import doubts, limits, options, vocabulary
from jaxband._io.cells import clean
from jaxband._io.records import shapes
from jaxband._io.records.doubts import about_records
from jaxband._io.records.fields import Columns, check_columns, wanted_headers
from jaxband._io.records.ledger import Conditions, code
from jaxband._io.records.seasons import HUNTING, WINDOWS, Calendar
from jaxband._io.records.selection import Rules
from jaxband._io.records.tabulation import tabulate
from jaxband._io.sources import Source, load


class Records(NamedTuple):
    """What `read_records` returns.

    Attributes:
        data: The recovery table.
        report: ``rows`` and ``birds`` by ``reason``, for each kind of ``records``: bandings and
            encounters. With the reason ``used``, they add up to what the input holds.
    """

    data: Recoveries
    report: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self.data}\n\n{self.report.to_string(index=False)}"


def read_records(
    bandings: Source,
    encounters: Source | None = None,
    *,
    columns: Columns | None = None,
    keep: Conditions | None = None,
    groups: Sequence[str] = (),
    bird_covariates: Sequence[str] = (),
    windows: Mapping[str, Iterable[int]] = WINDOWS,
    hunting: Iterable[int] = HUNTING,
    first_year: int | None = None,
    last_year: int | None = None,
    solicited: Conditions | None = None,
    live: Conditions | None = None,
    ages: Mapping[Any, str | int | None] | None = None,
    day_first: bool | None = None,
    sheet: str | int | tuple[str | int, str | int] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Records:
    """Build a recovery table from records of single birds or from banding summaries.

    The Bird Banding Laboratory's exports are recognised by their headers and need no `columns`.

    Args:
        bandings: A file or DataFrame with a row for each bird or summary. It may hold the
            encounters too, in columns or in rows of their own.
        encounters: Encounters, each with its band number or the fields of its banding.
        columns: The header of each field, as in ``{"band": "Ring", "date": "Ringed on"}``.
        keep: Filters. For each field or column, a value, a list, or a test of the cell's text.
        groups: Fields or columns that divide the cohorts.
        bird_covariates: Fields or columns that are measurements of single birds.
        windows: The months of ``pre``, ``post`` and ``spring`` banding.
        hunting: The months in which recoveries count, and the inexact month codes that do.
        first_year: The first hunting season of the study.
        last_year: The last hunting season whose recoveries are complete.
        solicited: A recovery that meets all these conditions is solicited; others are reported.
        live: An encounter that meets any of these conditions is of a live bird.
        ages: The age class of each of the scheme's age codes, or None for an unknown age.
        day_first: Whether 03/04/2001 is in April, where no other date shows it.
        sheet: The sheet of a workbook, or one for the bandings and one for the encounters.
        encoding: The encoding of text files, if it is not recognised.
        decimal: The decimal mark, ``"."`` or ``","``, if the numbers leave it in doubt.

    Example:
        >>> birds = pd.DataFrame({"year": [2001] * 3, "recovery_year": [2001, 2002, None]})
        >>> data, report = read_records(birds)
        >>> data.counts.ravel().tolist(), report["rows"].tolist()
        ([1, 1], [3, 2])
    """
    columns = options.mapping(columns, "columns")
    rules = Rules(
        keep=options.mapping(keep, "keep"),
        solicited=options.mapping(solicited, "solicited"),
        live=None if live is None else options.mapping(live, "live"),
        calendar=Calendar.of(windows, hunting),
        groups=options.names(groups, "groups"),
        bird_covariates=options.names(bird_covariates, "bird_covariates"),
        ages={code(clean(c)): _age(age) for c, age in options.mapping(ages, "ages").items()},
        first_year=options.year(first_year, "first_year"),
        last_year=options.year(last_year, "last_year"),
        day_first=day_first,
        by_season="recovery_month" in columns,
    )
    for name in RESERVED.intersection(options.names(rules.labels, "groups + bird_covariates")):
        raise DataError(
            f"{name!r} clashes with a built-in name, so cannot be a group or covariate. Leave it "
            f"out, or give it another name, as in columns={{'my_{name}': {name!r}}}."
        )

    wanted = wanted_headers(columns, rules.names)
    sheets = sheet if isinstance(sheet, tuple | list) else (sheet, sheet)
    tables = [
        load(
            source,
            wanted,
            only_known=True,
            sheet=page,
            encoding=encoding,
            decimal=decimal,
            max_bytes=limits.RECORD_BYTES,
        )
        for source, page in zip((bandings, encounters), (*sheets, None, None), strict=False)
        if source is not None
    ]
    if bandings is None or not len(tables[0]):
        raise DataError("There are no bandings. Give a table with a row for each bird or summary.")
    check_columns(columns, tables, rules.names)
    banded, found = shapes.split(
        tables[0], tables[1] if len(tables) > 1 else None, columns, day_first
    )
    del tables  # The ledgers hold the rows in use; these would keep the rest in memory.

    data = tabulate(banded, found, rules)
    doubts.warn(about_records(data, banded, found, rules))
    doubts.warn(doubts.missing_codes(data.cohorts[list(data.bird_covariates)]))
    return Records(data, pd.concat([banded.report(), found.report()], ignore_index=True))


def _age(age: str | int | None) -> str:
    try:
        return "" if age is None else vocabulary.age(age)
    except ValueError as problem:
        raise DataError(f"In ages=, {age!r} {problem}") from None
