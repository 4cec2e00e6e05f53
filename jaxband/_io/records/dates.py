"""The year and month of each record, from separate columns or from dates."""

from __future__ import annotations

import datetime
import re

import numpy as np

from jaxband._errors import DataError
from jaxband._io import vocabulary
from jaxband._io.cells import Cell, is_missing
from jaxband._io.records import bbl
from jaxband._io.records.ledger import Ledger, code
from jaxband._io.table import Table

UNKNOWN = 0

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_TIME = re.compile(r"[ t]\d{1,2}:\d\d.*")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")


def years_and_months(
    ledger: Ledger, prefix: str, day_first: bool | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Years and months, each `UNKNOWN` where not recorded. Months are None without a column."""
    table = ledger.table
    year, month, date = (ledger.fields.get(prefix + name) for name in ("year", "month", "date"))
    if date and not (year and month):
        first = _day_comes_first(table, date) if day_first is None else day_first
        both = table.convert(date, lambda cell: _date(cell, first), int)
        return both // 100, both % 100
    if not year:
        raise DataError(
            f"The {ledger.kind} in {table.source} have no '{prefix}year' or '{prefix}date'. Name "
            f"the column, as in columns={{'{prefix}year': ...}}. There are: "
            f"{', '.join(table.header)}."
        )
    return table.convert(year, _year, int), table.convert(month, _month, int) if month else None


def _is_unknown(cell: Cell, *codes: str) -> bool:
    return is_missing(cell) or code(cell) in ("0", "?", "unknown", *codes)


def _year(cell: Cell) -> int:
    return UNKNOWN if _is_unknown(cell, "9999") else vocabulary.year(cell)


def _month(cell: Cell) -> int:
    if _is_unknown(cell, "99"):
        return UNKNOWN
    text = code(cell)
    number = int(text) if text.isdecimal() else _named_month(text.rstrip("."))
    if number not in range(1, 13) and number not in bbl.INEXACT_MONTHS:
        raise ValueError("is not a month. Give 1 to 12, an English name, or 99 if it is unknown.")
    return number


def _named_month(text: str) -> int:
    starts = [len(text) > 2 and name.startswith(text) for name in _MONTHS]
    return starts.index(True) + 1 if any(starts) else UNKNOWN


def _parts(cell: Cell) -> list[str]:
    text = _ORDINAL.sub("", _TIME.sub("", str(cell).casefold()))
    if re.fullmatch(r"[0-9]{8}", text):
        return [text[:4], text[4:6], text[6:]]
    return re.findall(r"[0-9]+|[^\W\d_]+", text)


def _in_either_order(parts: list[str]) -> bool:
    return len(parts) == 3 and all(map(str.isdecimal, parts)) and list(map(len, parts))[2] == 4


def _day_comes_first(table: Table, header: str) -> bool:
    """Whether 03/04/2001 is in April, as the column's other dates show."""
    dates = [parts for parts in map(_parts, table.distinct(header)) if _in_either_order(parts)]
    day_first, month_first = (sum(float(parts[at]) > 12 for parts in dates) for at in (0, 1))
    if not day_first and not month_first:
        doubtful = table.convert(
            header, lambda c: _in_either_order(p := _parts(c)) and code(p[0]) != code(p[1]), bool
        )
        problem = "could have the day or the month first. Pass day_first=True or day_first=False."
        table.refuse(doubtful, header, problem)
    return day_first > month_first


def _date(cell: Cell, day_first: bool) -> int:
    """A date as 100 x year + month."""
    if _is_unknown(cell):
        return UNKNOWN
    parts = _parts(cell)
    years = [part for part in parts if len(part) == 4 and part.isdecimal()]
    named = [_named_month(part) for part in parts if not part.isdecimal()]
    rest = [part for part in parts if part.isdecimal() and part not in years]
    if day_first and _in_either_order(parts):
        rest.reverse()
    try:
        (year,) = map(int, years)
        month, day = (*named, *map(int, rest), UNKNOWN, UNKNOWN)[:2]
        if len(parts) > 3 or len(named) > 1 or UNKNOWN in named:
            raise ValueError
        datetime.date(year, month or 1, day or 1)
    except (ValueError, OverflowError):
        order = "day/month/year" if day_first else "month/day/year"
        raise ValueError(
            f"is not a date as year-month-day or {order}. Correct it, with a year of four "
            "digits, or pass day_first=."
        ) from None
    return 100 * year + month
