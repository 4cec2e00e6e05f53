"""The analyst's rules, applied to bandings and encounters."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from jaxband._io import vocabulary
from jaxband._io.cells import Cell, is_missing, is_total, key, words
from jaxband._io.cohorts import group_labels
from jaxband._io.records.dates import UNKNOWN, years_and_months
from jaxband._io.records.fields import PREFIX
from jaxband._io.records.ledger import Conditions, Ledger, code
from jaxband._io.records.seasons import Calendar
from jaxband._io.records.shapes import LIVE_EVENT
from jaxband._io.table import Column

_LABEL = "label:"
_UNKNOWN_AGES = ("u", "unk", "unknown", "")
_LIVE = re.compile(
    r"\b(a?live|(re ?)?sight(ed|ings?)?|re ?(cap|trap|caught)\w*|(and|then) released)\b"
    r"|^(seen|observed|(sight|seen|released|live)(record|alive|recapture))\b"
)
_CONTROL = re.compile(r"control(s|led)?\b(?! operation)")
_DEAD = re.compile(r"\b(dead|died|death|killed|shot|mortality|euthani[sz]ed|not alive)\b")


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The options of `read_records`, checked."""

    keep: Conditions
    solicited: Conditions
    live: Conditions | None
    calendar: Calendar
    groups: list[str]
    bird_covariates: list[str]
    ages: dict[str, str]
    first_year: int | None
    last_year: int | None
    day_first: bool | None
    #: The user has said that the recovery years need no months.
    by_season: bool
    #: The spelling of each group's labels, shared so that two files agree.
    spellings: dict[str, dict[str, str]] = field(default_factory=dict)

    @property
    def labels(self) -> list[str]:
        """The fields and columns that divide the cohorts."""
        return [*self.groups, *self.bird_covariates]

    @property
    def names(self) -> list[str]:
        """Every field or column that the rules mention."""
        return [*self.labels, *self.keep, *self.solicited, *(self.live or ())]


def keep_only(ledger: Ledger, keep: Conditions, rules: Rules) -> None:
    """Leave out the records that fail a filter, each under the first that it fails."""
    for name, wanted in keep.items():
        senses = [partial(_age_or_text, ledger, rules)] if name == "age" else []
        ledger.leave_out(~ledger.matches(name, wanted, *senses), f"filter on {name}")


def label_bandings(ledger: Ledger, rules: Rules, *, by_age: bool) -> None:
    """Work out the cohort of each record from its banding fields, for `labels`."""
    for name in {"year", "date"}.intersection(ledger.fields):
        ledger.leave_out(ledger.table.convert(ledger.fields[name], is_total, bool), "row of totals")
    _place_bandings(ledger, rules)
    if by_age:
        ages = ledger.table.convert(ledger.require("age"), partial(_age, ledger, rules))
        ledger.values[_LABEL + "age"] = ages
        ledger.leave_out(ages == "", "age unknown")
    for name in rules.labels:
        header = ledger.require(name)
        ledger.leave_out(ledger.table.convert(header, is_missing, bool), f"{name} missing")
        if name in rules.groups:
            ledger.values[_LABEL + name] = _group(ledger, name, rules)
        else:
            ledger.values[_LABEL + name] = ledger.table.filled([header])[:, 0]


def labels(ledger: Ledger) -> pd.DataFrame:
    """The cohort of each record still in use."""
    names = [name for name in ledger.values if name.startswith(_LABEL)]
    frame = pd.DataFrame({name.removeprefix(_LABEL): ledger.values[name] for name in names})
    return frame[sorted(frame, key=lambda name: (name != "year", name != "age"))]


def leave_out_live(encounters: Ledger, live: Conditions | None, *, filtered: bool) -> None:
    """Leave out live encounters. `filtered` says that a filter already picks the dead."""
    alive = np.zeros(len(encounters), bool)
    for name, wanted in (live or {}).items():
        alive |= encounters.matches(name, wanted)
    for name in ("event", "how", "condition", "status"):
        if name not in encounters.fields:
            continue
        header, meaning = encounters.fields[name], encounters.meaning(name)
        alive |= encounters.table.convert(header, partial(_is_live, meaning, name), bool)
        if name in ("how", "condition") and not (encounters.is_export or filtered) and live is None:
            encounters.table.refuse(
                encounters.table.convert(header, lambda cell: len(key(cell)) in (1, 2), bool),
                header,
                f"is a code that may mean a live bird. Say which do, as in live={{{name!r}: [...]}}"
                ", or pass live={} if none does.",
            )
    encounters.leave_out(alive, "live encounter")


def place_recoveries(encounters: Ledger, rules: Rules) -> None:
    """Give each encounter the value ``season``, the year of the table in which it falls."""
    year, month = years_and_months(encounters, PREFIX, rules.day_first)
    values = encounters.values
    values["season"] = year if month is None else rules.calendar.table_year(year, month)
    if month is not None:
        values["month"], values["found_at"] = month, _exact_month(year, month)
    encounters.leave_out(year == UNKNOWN, "recovery year unknown")
    if month is not None:
        _keep_months(encounters, rules.calendar.hunting, "recovery", "outside the hunting season")
        early = encounters.values["found_at"] < encounters.values["banded_at"]
        encounters.leave_out(early, "found before banding")
    early = encounters.values["season"] < encounters.values["first_season"]
    encounters.leave_out(early, "found before the cohort's first season")
    if rules.last_year is not None:
        encounters.leave_out(encounters.values["season"] > rules.last_year, "found after last_year")


def _place_bandings(ledger: Ledger, rules: Rules) -> None:
    year, month = years_and_months(ledger, "", rules.day_first)
    calendar, values = rules.calendar, ledger.values
    if month is None:
        if set(calendar.windows) != {"pre"}:
            ledger.require("month")
        season = np.full(len(ledger), "pre", dtype=object)
        if "season" in ledger.fields:
            season = ledger.table.convert(ledger.fields["season"], vocabulary.season)
        values["banded_at"] = np.full(len(ledger), np.nan)
        values[_LABEL + "year"] = year
    else:
        season = calendar.window(month)
        values["month"], values["banded_at"] = month, _exact_month(year, month)
        values[_LABEL + "year"] = calendar.table_year(year, month) + (season == "spring")
    values[_LABEL + "season"] = season
    values["first_season"] = values[_LABEL + "year"] + (season == "post")
    ledger.leave_out(year == UNKNOWN, "banding year unknown")
    if month is not None:
        months = [month for window in calendar.windows.values() for month in window]
        _keep_months(ledger, months, "banding", "banded outside the windows")
    if rules.first_year is not None:
        early = ledger.values["first_season"] < rules.first_year
        ledger.leave_out(early, "banded before first_year")
    if rules.last_year is not None:
        ledger.leave_out(ledger.values["first_season"] > rules.last_year, "banded after last_year")


def _keep_months(ledger: Ledger, months: list[int], event: str, outside: str) -> None:
    ledger.leave_out(ledger.values["month"] == UNKNOWN, f"{event} month unknown")
    month = ledger.values["month"]
    ledger.leave_out(~np.isin(month, months) & (month > 12), f"{event} month inexact")
    ledger.leave_out(~np.isin(ledger.values["month"], months), outside)


def _exact_month(year: np.ndarray, month: np.ndarray) -> np.ndarray:
    return np.where(month <= 12, 12 * year + month, np.nan)


def says_alive(cell: Cell) -> bool:
    """Whether words describe a live encounter, as "found alive" and "recaptured" do."""
    return _LIVE.search(words(cell)) is not None and _DEAD.search(words(cell)) is None


def _is_live(meaning: Callable[[Cell], str], name: str, cell: Cell) -> bool:
    # A ringer's "control" is a recapture, but as a status it is the plain band of a reward study.
    is_control = name != "status" and _CONTROL.match(words(cell)) and not _DEAD.search(words(cell))
    is_event = name == "event" and LIVE_EVENT.fullmatch(key(cell))
    return bool(is_control or is_event) or says_alive(meaning(cell))


def _age(ledger: Ledger, rules: Rules, cell: Cell) -> str:
    """An age at banding, or "" if it is unknown."""
    if code(cell) in rules.ages:
        return rules.ages[code(cell)]
    text = ledger.meaning("age")(cell)
    if is_missing(text) or key(text) in _UNKNOWN_AGES:
        return ""
    if code(text).isdecimal():
        raise ValueError(
            "is an age code whose meaning is not known. Give it, as in ages={3: 'young', 4: "
            "'adult', 2: None}, or pool all ages with columns={'age': None}."
        )
    return vocabulary.age(text)


def _age_or_text(ledger: Ledger, rules: Rules, cell: Cell) -> str:
    try:
        return _age(ledger, rules, cell)
    except ValueError:
        return str(cell)


def _group(ledger: Ledger, name: str, rules: Rules) -> np.ndarray:
    header, meaning = ledger.require(name), ledger.meaning(name)
    column = ledger.table.columns[header]
    decoded = Column(column.codes, [meaning(cell) for cell in column.values])
    table = replace(ledger.table, columns={header: decoded})
    return group_labels(table, header, rules.spellings.setdefault(name, {}))
