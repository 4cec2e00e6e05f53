"""The columns that the wide and the long form need, and those that only repeat the counts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxband._errors import DataError
from jaxband._io import limits
from jaxband._io.cells import key
from jaxband._io.layout import Layout, is_numeric
from jaxband._io.table import Table


def settle(table: Table, layout: Layout) -> Layout:
    """The layout once the form is known, which decides what some names mean."""
    roles = dict(layout.roles)
    if "frequency" in roles and not layout.years:
        roles.setdefault("count", roles["frequency"])
    if "count" in roles and layout.years:
        roles.setdefault("total", roles["count"])
    foreign = ("frequency", "count", "recovery_year") if layout.years else ("frequency",)
    for header in [roles.pop(role) for role in foreign if role in roles]:
        if header not in roles.values():
            raise DataError(
                f"{table.source}: the meaning of the column {header!r} is not clear. Remove it, "
                f"name it 'released' if it is the number banded, or pass groups=[{header!r}]."
            )
    layout = replace(layout, roles=roles)
    _check_columns(table, layout)
    return replace(layout, groups=[g for g in layout.groups if not _is_sum(table, layout, g)])


def _check_columns(table: Table, layout: Layout) -> None:
    roles = layout.roles
    lacking = {
        "'year' column, for the year of banding": "year" not in roles,
        "'released' column, for the number banded": not {"released", "never"} & set(roles),
        "column for each recovery year (1967, 1968, ...), nor the columns 'recovery_year' and "
        "'recovered' of the long form": not layout.years
        and not {"recovery_year", "count"} <= set(roles),
    }
    for what in (what for what, lacks in lacking.items() if lacks):
        shown = ", ".join(repr(name[:40]) for name in list(table.columns)[:12])
        raise DataError(
            f"{table.source} has no {what}. Its columns begin {shown}. Rename or add the column; "
            "for records of single birds or a Bird Banding Laboratory export, use read_records."
        )
    if not len(table):
        raise DataError(f"{table.source} has a header but no rows. Add the cohorts.")
    limits.check_shape(1, len(layout.years), 1, table.source)


def _is_sum(table: Table, layout: Layout, header: str) -> bool:
    """Whether a column, whatever its name, is each row's recoveries or birds not recovered."""
    if not layout.years or "released" not in layout.roles:
        return False
    if len(table.distinct(header)) < 3 or not is_numeric(table, header):
        return False
    counts = table.numbers([layout.roles["released"], *layout.years.values()], whole=True)
    recovered = np.nansum(counts[:, 1:], axis=1)
    digits = table.convert(header, key)
    return any(
        all(text in ("", f"{value:.0f}") for text, value in zip(digits, sums, strict=True))
        for sums in (recovered, counts[:, 0] - recovered)
    )
