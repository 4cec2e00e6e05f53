"""Making the columns of a wide or long table ready: which it needs, repeats or abbreviates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxband._errors import DataError
from jaxband._io import limits
from jaxband._io.cells import key
from jaxband._io.layout import Layout, is_numeric
from jaxband._io.table import Column, Table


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
    groups = list(layout.groups)
    if "year" not in roles and (cohort := table.find("cohort")) in groups:
        roles["year"] = groups.pop(groups.index(cohort))
    _check_columns(table, replace(layout, roles=roles))
    for header in layout.groups if layout.years and "released" in roles else ():
        role = (
            None
            if header in (*layout.declared, roles["year"])
            else _sum_role(table, layout, header)
        )
        if role:
            roles.setdefault(role, header)
            groups.remove(header)
    return replace(layout, roles=roles, groups=groups)


def filled_down(table: Table, layout: Layout) -> Table:
    """Repeat labels that are written once for each block of rows, as merged cells are.

    That is taken to be so only where the column has several labels, each with a blank below it.
    A blank season among marks of only one other season is the default.
    """
    columns = dict(table.columns)
    for name in layout.labels:
        given = table.convert(name, lambda cell: cell != "", bool)
        in_blocks = given[0] and not (given & np.append(given[1:], True)).any()
        written = {key(cell) for cell in table.distinct(name)} - {""}
        if name == layout.roles.get("season") and given[1:].any() and _marks_exceptions(written):
            values = [cell or "pre" for cell in columns[name].values]
            columns[name] = Column(columns[name].codes, values)
        elif in_blocks and len(written) > 1:
            above = np.maximum.accumulate(np.where(given, np.arange(len(table)), 0))
            columns[name] = Column(columns[name].codes[above], columns[name].values)
    return replace(table, columns=columns)


def _marks_exceptions(seasons: set[str]) -> bool:
    return len(seasons) == 1 and not min(seasons).startswith("pre")


def _check_columns(table: Table, layout: Layout) -> None:
    roles = layout.roles
    # Alone, "Nr" is the number banded as often as the number not recovered.
    has_release = "released" in roles or key(roles.get("never", "nr")) != "nr"
    lacking = {
        "'year' column, for the year of banding": "year" not in roles,
        "'released' column, for the number banded": not has_release,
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


def _sum_role(table: Table, layout: Layout, header: str) -> str | None:
    """The sum that a column holds, whatever its name. A few wrong cells do not make it a group."""
    if not is_numeric(table, header):
        return None
    counts = table.numbers([layout.roles["released"], *layout.years.values()], whole=True)
    recovered = np.nansum(counts[:, 1:], axis=1)
    digits = table.convert(header, key)
    for role, sums in (("total", recovered), ("never", counts[:, 0] - recovered)):
        agree = digits == np.char.mod("%.0f", sums)
        # Codes such as 0, 1 and 2 can agree with small sums by chance.
        if agree.mean() > 2 / 3 and len(set(digits[agree])) > 1 and sums[agree].max() > 5:
            return role
    return None
