"""What each column of a recovery table is for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from jaxband._data import RESERVED
from jaxband._errors import DataError
from jaxband._io import numerals, vocabulary
from jaxband._io.cells import Cell, is_missing, key
from jaxband._io.table import Table

#: A column of numbers with more distinct values than this is hardly a group.
MANY_LEVELS = 20

_IN_LONG_FORM = {"year": ("year", "recovery_year"), "released": ("n", "count")}


@dataclass(frozen=True)
class Layout:
    """The headers of a table, sorted by meaning.

    Attributes:
        roles: The header for each of the roles of `vocabulary` that the table has.
        years: The header for each recovery year, ascending.
        groups: The headers of the groups.
        bird_covariates: The header for each name that the user gave.
        declared: The groups that the user named as such.
    """

    roles: dict[str, str]
    years: dict[int, str]
    groups: list[str]
    bird_covariates: dict[str, str]
    declared: Sequence[str] = ()

    @property
    def labels(self) -> list[str]:
        """The headers of the columns that tell cohorts apart, but for the bird covariates."""
        named = [self.roles[role] for role in ("year", "age", "season") if role in self.roles]
        return named + self.groups


def is_known(header: str) -> bool:
    """Whether a header marks a row as the header of a recovery table."""
    return vocabulary.role(header) not in (None, "remark")


def find_layout(
    table: Table, *, age: str | None, groups: Sequence[str], bird_covariates: Sequence[str]
) -> Layout:
    """Sort the columns. What the user says of one goes before what its name suggests."""
    measured = {name: table.require(name) for name in bird_covariates}
    declared = [table.require(name) for name in groups]
    roles = {} if age is None else {"age": table.require(age)}
    taken = {*measured.values(), *roles.values()}
    years: dict[int, str] = {}
    found: list[str] = []
    for header in (header for header in table.columns if header not in taken):
        is_free = header not in declared or key(header) in RESERVED
        role = vocabulary.role(header) if is_free else None
        year = vocabulary.year_of_header(header) if is_free else None
        rival = roles.get(role) if role else None if year is None else years.get(year)
        if rival and role and (shared := _shared_role(table, role, rival, header)):
            roles |= shared
        elif rival:
            raise DataError(
                f"{table.source}: the column {header!r} clashes with {rival!r}: both name the "
                f"{str(role or f'year {year}').replace('_', ' ')}. Rename or remove one."
            )
        elif role and role != "remark":
            roles[role] = header
        elif year is not None:
            years[year] = header
        elif not role and table.distinct(header) != [""]:
            found.append(header)
    for header in found:
        if header not in declared:
            _refuse_stray_counts(table, header, list(years.values()))
    return Layout(roles, dict(sorted(years.items())), found, measured, declared)


def is_numeric(table: Table, header: str) -> bool:
    """Whether a column holds numbers and nothing else but blanks."""
    cells = _filled(table, header)
    return bool(cells) and all(numerals.is_number(cell) for cell in cells)


def is_fractional(table: Table, header: str) -> bool:
    """Whether a column holds numbers, some of them written with a fraction.

    A few cells of text are taken for slips, so that they cannot turn it into a group.
    """
    cells = _filled(table, header)
    return any(map(numerals.has_mark, cells)) and _mostly_numbers(cells)


def _filled(table: Table, header: str) -> list[Cell]:
    return [cell for cell in table.distinct(header) if not is_missing(cell)]


def _mostly_numbers(cells: list[Cell]) -> bool:
    return 2 * sum(map(numerals.is_number, cells)) > len(cells)


def refuse_measurement(table: Table, header: str) -> None:
    """Stop a column of many different numbers from silently becoming as many groups."""
    levels = len(table.distinct(header))
    if levels > MANY_LEVELS and is_numeric(table, header):
        raise DataError(
            f"{table.source}: the column {header!r} holds {levels:,} different numbers. Pass "
            f"bird_covariates=[{header!r}] if it is a measurement, or groups=[{header!r}] if they "
            "are labels."
        )


def _shared_role(table: Table, role: str, first: str, second: str) -> dict[str, str]:
    """In a long table, a bare "year" or "n" beside a fuller name is that of the recoveries."""
    bare, other = _IN_LONG_FORM.get(role, ("", ""))
    fuller = [header for header in (first, second) if key(header) != bare]
    roles = {vocabulary.role(header) for header in table.columns}
    is_wide = any(vocabulary.year_of_header(header) is not None for header in table.columns)
    if len(fuller) != 1 or other in roles or is_wide:
        return {}
    return {role: fuller[0], other: second if fuller == [first] else first}


def _refuse_stray_counts(table: Table, header: str, year_headers: list[str]) -> None:
    """Stop a recovery year with a mistyped header from silently becoming a group."""
    order = list(table.columns)
    places = [order.index(name) for name in year_headers]
    cells = _filled(table, header)
    has_year = re.search(r"(19|20)\d\d", header) and any(str(c)[:1].isdigit() for c in cells)
    if not places or not (has_year or _mostly_numbers(cells)):
        return
    at = order.index(header)
    beside = min(places) - 1 <= at <= max(places) + 1
    like_a_year = re.search(r"\d{3}|^\d|later|after|before", header, re.IGNORECASE)
    if min(places) < at < max(places) or (beside and like_a_year):
        raise DataError(
            f"{table.source}: the column {header!r} holds numbers and stands with the recovery "
            f"years, but its name is not a year. Correct the name, or pass groups=[{header!r}]."
        )
