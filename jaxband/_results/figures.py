"""Harvest and reporting figures, in any of their forms, as one table; and the birds they cover."""

from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from jaxband._design.bird_years import BirdYears
from jaxband._errors import DataError, choices
from jaxband._fit import table
from jaxband._io.covariates import read_covariates
from jaxband._spec.parameters import Estimate, as_estimate


def keys(figures: pd.DataFrame) -> list[str]:
    """The label columns."""
    return [name for name in figures.columns if name not in ("value", "se")]


def read(given: Any, name: str, birds: BirdYears) -> pd.DataFrame:
    """The figures for the table's years: ``year``, any other labels, ``value`` and ``se``."""
    years = birds.data.years
    if isinstance(given, pd.DataFrame | str | PathLike):
        figures = _from_table(given, name, birds)
    else:
        rows = [
            (year, value, se)
            for labels, value, se in as_estimate(given, name)._pieces(years, name)
            for year in labels or years
        ]
        figures = pd.DataFrame(rows, columns=["year", "value", "se"])
    figures = figures[figures["year"].isin(years) & figures["value"].notna()]
    if figures.empty:
        raise DataError(f"{name} has no value for {years[0]}-{years[-1]}. Check its years.")
    for row in np.flatnonzero(figures.duplicated(keys(figures)))[:1]:
        raise DataError(
            f"{describe(name, figures, row)} is given twice. Keep one, add them up, or tell them "
            "apart by age or by a group that the recovery table has."
        )
    for row in np.flatnonzero(~((figures["value"] >= 0) & (figures["se"] >= 0)))[:1]:
        value, se = figures[["value", "se"]].iloc[row]
        raise DataError(
            f"{describe(name, figures, row)} is {value:g} with se {se:g}. Give two numbers of 0 or "
            "more."
        )
    return figures.sort_values("year", kind="stable").reset_index(drop=True)


def by_labels(given: Any, name: str, birds: BirdYears) -> dict[tuple[Any, ...], Estimate]:
    """The same as a dict, with keys such as ``(1968, "adult")``."""
    rows = read(given, name, birds).itertuples(index=False)
    return {tuple(labels): Estimate(value, se) for *labels, value, se in rows}


def describe(name: str, figures: pd.DataFrame, row: Any) -> str:
    """One figure as a message names it."""
    return table.row_names(figures[keys(figures)].iloc[[row]].assign(parameter=name))[0]


def _from_table(source: Any, name: str, birds: BirdYears) -> pd.DataFrame:
    frame = read_covariates(source, birds.data, encoding=None, decimal=None)
    spelt = {column.casefold(): column for column in frame.columns}
    figures = frame[["year"]].copy()
    for key in ("age", *birds.data.groups):
        if key.casefold() in spelt:
            known = {level.casefold(): level for level in birds.labels[key].categories}
            given = frame[spelt[key.casefold()]].astype(str).str.removesuffix(".0")
            figures[key] = given.str.casefold().map(known)
            for label in given[figures[key].isna()].iloc[:1]:
                raise DataError(
                    f"{name} has a row whose {key} is {label!r}, but no such birds were banded. "
                    f"{choices(label, known.values())} Or leave the row out."
                )
    headers = {"value": (name, "estimate"), "se": (f"se_{name}", f"{name}_se", "se")}
    for key, names in headers.items():
        found = [spelt[header] for header in names if header in spelt]
        if not found or not pd.api.types.is_numeric_dtype(frame[found[0]]):
            raise DataError(
                f"The table for {name} has the columns {list(frame.columns)}. It needs numbers "
                f"under {name!r}, and their standard errors under 'se' (0 if they are exact)."
            )
        figures[key] = frame[found[0]]
    return figures


def reporting(given: Any, harvest: pd.DataFrame, birds: BirdYears) -> pd.DataFrame:
    """The reporting rate for each row of `harvest`."""
    if given is None:
        raise DataError(
            "The reporting rate is needed to turn recoveries into a harvest rate. Give "
            "reporting=jb.Estimate(value, se), or reporting=1 if every band comes back."
        )
    if len(birds.data._ways_of_recovery) > 1:
        raise DataError(
            f"The table has the recovery modes {list(birds.data.modes)}, which one reporting rate "
            "cannot cover. Add them together, or fit Instantaneous with a rate for each mode."
        )
    rates = read(given, "reporting", birds)
    for key in set(keys(rates)) - set(keys(harvest)):
        raise DataError(f"reporting differs by {key}, but harvest does not. Give harvest by {key}.")
    rates = harvest[keys(harvest)].merge(rates, how="left", on=keys(rates))
    for row in np.flatnonzero(~((rates["value"] > 0) & (rates["value"] <= 1)))[:1]:
        raise DataError(
            f"{describe('reporting', rates, row)} is {rates['value'].iloc[row]:g}. Give a rate "
            "above 0 and at most 1 (not a percentage) for every year with a harvest."
        )
    return rates


def hunted(harvest: pd.DataFrame, birds: BirdYears) -> list[np.ndarray]:
    """For each row of `harvest`, the bird-years that meet that hunting season."""
    columns = {key: np.asarray(birds.labels[key]) for key in keys(harvest)}
    return [
        np.flatnonzero(np.all([~birds.late, *(columns[key] == row[key] for key in columns)], 0))
        for row in harvest.to_dict("records")
    ]


def unsplit(harvest: pd.DataFrame, birds: BirdYears, entries: np.ndarray) -> list[str]:
    """The age classes and groups in which these bird-years differ, though `harvest` does not."""
    others = [key for key in ("age", *birds.data.groups) if key not in harvest]
    return [key for key in others if len(set(birds.labels[key][entries])) > 1]
