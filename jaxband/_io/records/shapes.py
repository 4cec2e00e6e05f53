"""Bandings and encounters out of one table or two, and which banding each encounter is of."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from jaxband._errors import DataError
from jaxband._io.cells import Cell, is_missing, key
from jaxband._io.records.dates import UNKNOWN, years_and_months
from jaxband._io.records.fields import FIELDS, PREFIX, Columns, find_fields, is_of_encounter
from jaxband._io.records.ledger import Ledger, code
from jaxband._io.table import Table

LIVE_EVENT = re.compile(r"(a?live|recap|retrap|resight|sight|control|seenalive|releasedalive).*")
_BANDING = re.compile(r"b|n|new|(band|ring|tagg?|mark)(ed|ing)?|released?")
_ENCOUNTER = re.compile(rf"e|encounter(ed)?|recover(y|ed)|found|dead|shot|{LIVE_EVENT.pattern}")
_OF_EVENT = ("year", "month", "date", "country", "flyway", "region", "state")
_NO_BAND = re.compile(r"0*|unk(nown)?|none|missing|unread(able)?|illegible|noband|noring")
_ROUNDED = re.compile(r"\d[.,]\d+e\+\d+", re.IGNORECASE)
_DATES = ("recovery_year", "recovery_date")


def split(
    first: Table, second: Table | None, columns: Columns, day_first: bool | None
) -> tuple[Ledger, Ledger]:
    """The two ledgers. Where birds can be matched, encounters get the value ``banding``.

    That is the ``row`` of the bird among the bandings, or -1 if it is not there.
    """
    fields = find_fields(first, columns)
    other = first if second is None else second
    other_fields = fields if second is None else find_fields(second, columns, encounters=True)
    banded, found = np.arange(len(first)), np.arange(len(other))
    own_row = None
    if "event" in fields:
        banded = _events(first, fields["event"], banding=True, alone=second is None)
    if "event" in other_fields:
        found = _events(other, other_fields["event"], banding=False, alone=second is None)
    elif second is None:
        own_row = found = _rows_with_an_encounter(first, fields)
    if own_row is None and not any(name in other_fields for name in _DATES):
        # A bare "date" or "state" in an encounter's own row is that of its finding.
        by_event = "event" in other_fields
        other_fields = {
            PREFIX + name
            if name in _OF_EVENT and (by_event or key(header) == name)
            else name: header
            for name, header in other_fields.items()
        }
    if _all_found(first, fields):
        raise DataError(
            f"Every row of {first.source} is an encounter, so it does not say how many birds were "
            "banded. Give the bandings first and the encounters second."
        )

    bandings = Ledger("bandings", first.take(banded), fields)
    encounters = Ledger("encounters", other.take(found), other_fields)
    one_bird_a_row = (bandings.values["birds"] <= 1).all()
    if "band" in fields and "band" in other_fields and one_bird_a_row:
        _join_on_band(bandings, encounters, own_row, day_first)
    elif own_row is not None:
        encounters.values["banding"] = own_row
    elif not {"year", "date"} & set(other_fields):
        raise DataError(
            f"The encounters in {other.source} cannot be matched to bandings. Name the column of "
            "band numbers in both, as in columns={'band': ...}, or give each encounter its "
            "banding 'year' or 'date'."
        )
    return bandings, encounters


def _all_found(table: Table, fields: dict[str, str]) -> bool:
    """Whether every row has been found again, as in a file of encounters alone."""
    dates = [fields[name] for name in _DATES if name in fields]
    return "event" not in fields and bool(dates) and bool(_filled(table, dates).all())


def describes_encounter(name: str, bandings: Ledger, encounters: Ledger) -> bool:
    """Whether a name in a condition is about the finding of a bird, and not its banding."""
    if is_of_encounter(name) or name in FIELDS:
        return is_of_encounter(name)
    header = bandings.find(name)
    if header is None:
        return encounters.find(name) is not None
    if any(own == header and is_of_encounter(field) for field, own in bandings.fields.items()):
        return True
    # In a table of both, a column that is filled in only for birds found is about their finding.
    never_found = ~np.isin(bandings.values["row"], encounters.values.get("banding", []))
    filled = ~bandings.table.convert(header, is_missing, bool)
    return encounters.find(name) is not None and not filled[never_found].any()


def _events(table: Table, header: str, *, banding: bool, alone: bool) -> np.ndarray:
    def is_banding(cell: Cell) -> bool:
        if not _BANDING.fullmatch(key(cell)) and not _ENCOUNTER.fullmatch(key(cell)):
            raise ValueError("is not a known event. Write B for a banding and E for an encounter.")
        return bool(_BANDING.fullmatch(key(cell)))

    chosen = table.convert(header, is_banding, bool) == banding
    if not alone:
        table.refuse(~chosen, header, "is the other kind of event. Give a table of both alone.")
    return np.flatnonzero(chosen)


def _rows_with_an_encounter(table: Table, fields: dict[str, str]) -> np.ndarray:
    if not any(name in fields for name in _DATES):
        raise DataError(
            f"{table.source} has no 'recovery_year' or 'recovery_date'. Name the column, as in "
            "columns={'recovery_year': ...}, or give the encounters as a second table."
        )
    signs = [fields[name] for name in (*_DATES, "recovery_month", "how") if name in fields]
    return np.flatnonzero(_filled(table, signs))


def _filled(table: Table, headers: list[str]) -> np.ndarray:
    cells = [
        table.convert(h, lambda c: not is_missing(c) and code(c) != "0", bool) for h in headers
    ]
    return np.any(cells, axis=0)


def _join_on_band(
    bandings: Ledger, encounters: Ledger, own_row: np.ndarray | None, day_first: bool | None
) -> None:
    def band(cell: Cell) -> str | None:
        # Bands are written with and without a hyphen and leading zeros, and by pandas as 1041.0.
        text = str(cell).replace("-", "").replace(" ", "").lstrip("0").casefold()
        if text.isdecimal():
            return text
        if _ROUNDED.fullmatch(text):
            raise ValueError(
                "is a band number that a spreadsheet has rounded. Save the column as text."
            )
        return (
            None if is_missing(cell) or _NO_BAND.fullmatch(key(text)) else text.removesuffix(".0")
        )

    both = [side.table.convert(side.fields["band"], band) for side in (bandings, encounters)]
    codes, bands = pd.factorize(np.concatenate(both))
    banded, found = np.split(codes, [len(bandings)])
    repeated = pd.Series(banded).duplicated().to_numpy() & (banded >= 0)
    if repeated.any():
        order = _by_date(bandings, day_first)
        repeated[order] = pd.Series(banded[order]).duplicated().to_numpy() & (banded[order] >= 0)
    row_of = np.full(len(bands) + 1, -1)
    row_of[banded[~repeated]] = np.flatnonzero(~repeated)
    encounters.values["banding"] = np.where(
        found >= 0, row_of[found], -1 if own_row is None else own_row
    )
    encounters.values["band"] = found
    bandings.leave_out(repeated, "band already listed")


def _by_date(bandings: Ledger, day_first: bool | None) -> np.ndarray:
    """The rows from first banded to last, since a band listed again is a bird caught again."""
    try:
        year, month = years_and_months(bandings, "", day_first)
    except DataError:  # Raised later, unless a filter leaves out the row at fault.
        return np.arange(len(bandings))
    months = np.zeros_like(year) if month is None else np.where(month == UNKNOWN, 99, month)
    return np.lexsort([months, year, year == UNKNOWN])
