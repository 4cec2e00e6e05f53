"""Warnings for records that make a table, but probably not the one that was meant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxband._data import Recoveries
from jaxband._io.records.fields import may_tell_fate
from jaxband._io.records.ledger import Ledger
from jaxband._io.records.selection import Rules, says_alive

#: Years with no banding and no recovery that are more likely a slip than a pause in the study.
LONG_SILENCE = 20


def about_records(data: Recoveries, banded: Ledger, found: Ledger, rules: Rules) -> Iterator[str]:
    """The doubts about a table, and about the records that it was made from."""
    active = np.union1d(banded.values["first_season"], found.values["season"])
    for at in np.flatnonzero(np.diff(active) > LONG_SILENCE)[:1]:
        yield (
            f"Nothing was banded or recovered between the years {active[at]} and "
            f"{active[at + 1]}, yet the table runs from {data.years[0]} to {data.years[-1]}. Look "
            "for a mistyped year or years of two digits, or set first_year= and last_year=."
        )
    if not len(found):
        yield (
            "No encounter counts as a recovery. Check the filters and the hunting season:\n"
            + found.report().to_string(index=False)
        )
        return
    if rules.live is None and not found.is_export:
        yield from _live_words(found)
    if "month" in banded.values and "found_at" not in found.values and not rules.by_season:
        yield (
            "The bandings have months but the encounters have none, so each recovery year is "
            "taken as the year in which its hunting season began. If they are calendar years, "
            "name the months, as in columns={'recovery_month': ...}; if not, confirm with "
            "columns={'recovery_month': None}."
        )
    outside = "banded outside the windows" in set(banded.report()["reason"])
    if outside and "banding" not in found.values and not {"month", "date"} & set(found.fields):
        yield (
            "Some birds were banded outside the windows and left out, but the encounters have no "
            "month of banding, so any recoveries of those birds are still counted. Add the month "
            "of banding to the encounters."
        )


def _live_words(found: Ledger) -> Iterator[str]:
    for header in filter(may_tell_fate, found.table.columns):
        alive = [cell for cell in found.table.distinct(header) if says_alive(cell)]
        if alive:
            yield (
                f"Encounters with {alive[0]!r} in the column {header!r} are counted as dead "
                f"birds. Pass live={ {header: alive} } to leave them out, or live={{}} to confirm."
            )
