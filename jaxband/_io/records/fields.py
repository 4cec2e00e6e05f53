"""Which column of a file of records holds which field."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

from jaxband._errors import DataError, choices
from jaxband._io import options, vocabulary
from jaxband._io.cells import key
from jaxband._io.headers import Known
from jaxband._io.layout import is_numeric
from jaxband._io.records import bbl
from jaxband._io.table import Table

#: For each field, its header, the headers it has in different files, or None to ignore it.
Columns = Mapping[str, str | Sequence[str] | None]

PREFIX = "recovery_"
FIELDS = (*bbl.HEADERS, "date", "season", "recovery_date")

_OTHER_NAMES = {
    "band": ("ring", "band number", "band no", "ring number", "ring no"),
    "month": ("banding month", "ringing month", "release month", "month banded", "month ringed"),
    "date": ("banding date", "ringing date", "release date", "date banded", "date ringed"),
    "recovery_month": ("encounter month", "month found", "month recovered", "month of recovery"),
    "recovery_date": ("encounter date", "finding date", "date recovered", "date found"),
    "how": ("how obtained",),
    "condition": ("fate",),
}
_MAY_COUNT = re.compile(
    r"num(ber)?|birds|individuals|total|quantity|qty|(n|no|num|number)(of)?(bands|rings|tags)"
)
_FATE = re.compile(
    r"(encounter|recovery|finding|record|report|present|bird)?"
    r"(type|outcome|result|status|condition|circumstances?|cause|method|encounter)"
    r"|typeof(encounter|recovery|record)|how(found|recovered)|(a?live|dead)(or)?(a?live|dead)"
)
_RIVALS = {
    prefix + one: prefix + other
    for prefix in ("", PREFIX)
    for one, other in (("year", "date"), ("date", "year"))
}
_FIELD_OF_NAME = {key(field): field for field in FIELDS} | {
    key(name): field for field, names in _OTHER_NAMES.items() for name in names
}
_FIELD_OF_EXPORT = {key(name): field for field, names in bbl.HEADERS.items() for name in names}
_FIELD_OF_ROLE = {role: role for role in ("year", "age", "season", "recovery_year")} | {
    "released": "count",
    "frequency": "count",
}


def is_of_encounter(name: str) -> bool:
    """Whether a field describes the finding of a bird, not its banding."""
    return name.startswith(PREFIX) or name in ("how", "who", "why", "condition")


def wanted_headers(columns: Columns, names: Iterable[str]) -> Known:
    """A test for the headers worth keeping in memory, given the `names` that the options use."""
    keys = {key(header) for headers in columns.values() for header in options.listed(headers)}
    keys |= {key(form) for name in names for form in (name, name.removeprefix(PREFIX))}
    return lambda header: (
        key(header) in keys
        or any(_guess(header, export) for export in (0, 1))
        or _counts_recoveries(header)
        or may_tell_fate(header)
    )


def may_tell_fate(header: str) -> bool:
    """Whether a column that is no field might still say that a bird was found alive."""
    return _FATE.fullmatch(key(header)) is not None


def find_fields(table: Table, columns: Columns, *, encounters: bool = False) -> dict[str, str]:
    """The header of each field that the table has: as the user says, or else by its name."""
    fields = {}
    for field, headers in columns.items():
        found = [header for name in options.listed(headers) if (header := table.find(str(name)))]
        if encounters and field == "count":
            found = [header for header in found if not _counts_bandings(header)]
        if found:
            fields[field] = found[0]
    spoken_for = set(fields.values())
    # A year that the user names is not overruled by a date that is there too, nor the reverse.
    named = {*fields, *(_RIVALS[field] for field in fields if field in _RIVALS)}
    named |= {field for field, headers in columns.items() if headers is None}
    export = bbl.is_export(table.columns)
    for header in table.columns:
        guess = _guess(header, export)
        if encounters and not export and _counts_recoveries(header) and is_numeric(table, header):
            guess = "count"
        elif encounters and _counts_bandings(header):
            continue  # The size of the cohort, repeated beside each of its recoveries.
        if guess is None or guess in named or header in spoken_for:
            continue
        if guess in fields:
            raise DataError(
                f"{table.source}: both {fields[guess]!r} and {header!r} could be the {guess}. "
                f"Choose one, as in columns={{{guess!r}: {header!r}}}."
            )
        fields[guess] = header
    if "count" not in {*fields, *columns} and not export:
        for header in (name for name in table.header if name not in fields.values()):
            if _MAY_COUNT.fullmatch(key(header)):
                raise DataError(
                    f"{table.source}: the column {header!r} may count the birds in a row. If so, "
                    f"pass columns={{'count': {header!r}}}; if not, columns={{'count': None}}."
                )
    return fields


def check_columns(columns: Columns, tables: Sequence[Table], used: Iterable[str]) -> None:
    """Refuse a mapping that would have no effect, since it is most likely a slip."""
    known = [*FIELDS, *used]
    for field, headers in columns.items():
        if field not in known:
            raise DataError(f"columns= names the unknown field {field!r}. {choices(field, known)}")
        for name in options.listed(headers):
            if not any(table.find(str(name)) for table in tables):
                every = dict.fromkeys(header for table in tables for header in table.header)
                sources = " or ".join(table.source for table in tables)
                raise DataError(f"There is no column {name!r} in {sources}. {choices(name, every)}")


def _guess(header: str, export: int) -> str | None:
    if export:
        return _FIELD_OF_EXPORT.get(key(header))
    if vocabulary.counts_animals(header):
        return "count"
    return _FIELD_OF_NAME.get(key(header)) or _FIELD_OF_ROLE.get(vocabulary.role(header) or "")


def _counts_bandings(header: str) -> bool:
    return vocabulary.role(header) == "released" and key(header) not in ("n", "ni")


def _counts_recoveries(header: str) -> bool:
    is_count = vocabulary.role(header) in ("count", "total")
    return is_count and re.search("recover|return", key(header)) is not None
