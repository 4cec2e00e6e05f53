"""Harvest estimated from the tags that were actually recovered."""

import dataclasses
import warnings

import numpy as np
import pandas as pd

from .._errors import DataError, JaxbandWarning
from ._columns import COUNT, Source, read, refuse
from ._formulas import estimated_variance
from ._harvest import Harvest, check_covariance, cohort_cv2, summarise
from ._tables import (
    COHORTS,
    STRATA,
    check_recovered,
    need,
    positions,
    settle_cohorts,
    settle_strata,
)


def observed(
    strata: Source, cohorts: Source, recoveries: Source, skip_unmatched: bool
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Usable strata, usable cohorts, their recoveries, and a list of all that is left out.

    The recoveries gain their positions ``i`` and ``j``, ``found`` (the chance that a harvested
    fish yields a decoded tag) and ``harvest``.
    """
    places = _with_problem(read(strata, ["stratum"], STRATA))
    groups = _with_problem(read(cohorts, ["cohort"], COHORTS))
    keys = ["stratum", "cohort"]
    rows = read(recoveries, keys, {"recovered": COUNT}, required=["recovered"], unique=False)
    rows = _with_problem(rows)
    repeated = rows.duplicated([*keys, "problem"])
    refuse(rows, repeated, "this appears on two rows of the recoveries. Add them into one.")

    some = places["stratum"].isin(rows["stratum"][rows["recovered"] > 0])
    unsampled = (places["inspected"] == 0) | (places["sampling_rate"] == 0)
    _mark(places, unsampled & (places["caught"] != 0) & ~some, "catch not sampled")
    untagged = (groups["tagged"] == 0) | (groups["tagging_rate"] == 0)
    some = groups["cohort"].isin(rows["cohort"][rows["recovered"] > 0])
    _mark(groups, untagged & ~some, "no fish tagged")
    for key, table in (("stratum", places), ("cohort", groups)):
        if skip_unmatched:
            _mark(rows, ~rows[key].isin(table[key]), f"{key} not in its table")
        try:
            positions(rows[rows["problem"] == ""], table, key)
        except DataError as error:
            raise DataError(f"{error} Or pass skip_unmatched=True to leave it out.") from None
        _mark(rows, rows[key].isin(table[key][table["problem"] != ""]), f"{key} left out")

    tables = {"strata": places, "cohorts": groups, "recoveries": rows}
    left_out = pd.concat(
        [table[table["problem"] != ""].assign(table=name) for name, table in tables.items()],
        ignore_index=True,
    )[["table", *keys, "recovered", "problem"]]
    places, groups, rows = (
        table[table["problem"] == ""].drop(columns="problem").reset_index(drop=True)
        for table in tables.values()
    )
    for name, table in (("strata", places), ("cohorts", groups)):
        if table.empty:
            why = "; ".join(left_out["problem"][left_out["table"] == name].unique()) or "no rows"
            raise DataError(f"None of the {name} can be used ({why}). Give at least one that can.")
    return *_expand(places, groups, rows), left_out


def _with_problem(table: pd.DataFrame) -> pd.DataFrame:
    problem = table["problem"].astype(object).fillna("") if "problem" in table else ""
    return table.assign(problem=problem)


def _mark(table: pd.DataFrame, rows: pd.Series, problem: str) -> None:
    table.loc[rows & (table["problem"] == ""), "problem"] = problem


def _expand(
    places: pd.DataFrame, groups: pd.DataFrame, rows: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    strata, cohorts = settle_strata(places), settle_cohorts(groups)
    # Counts are exact, where a rate typed beside them may have been rounded.
    rate = (places["inspected"] / places["caught"]).fillna(strata["sampling_rate"])
    strata["sampling_rate"] = rate.mask(places["caught"] == 0, 0.0)
    check_recovered(places, groups, rows)

    i, j = positions(rows, strata, "stratum"), positions(rows, cohorts, "cohort")
    sampling = need(strata, "sampling_rate") * strata["decoding_rate"].to_numpy()
    found = sampling[i] * need(cohorts, "tagging_rate")[j]
    some = rows["recovered"] > 0
    refuse(rows, some & (found == 0), "tags were recovered at a rate of 0. Check the rates.")
    harvest = rows["recovered"] / np.where(some, found, 1.0)
    return strata, cohorts, rows[["recovered"]].assign(i=i, j=j, found=found, harvest=harvest)


def estimate_harvest(
    strata: Source,
    cohorts: Source,
    recoveries: Source,
    *,
    covariance: str = "full",
    skip_unmatched: bool = False,
) -> Harvest:
    """Harvest and its estimated variance from decoded tags (Bernard and Clark 1996).

    With m tags ``recovered``, p the product of the tagging, sampling and decoding rates, and G a
    squared CV, the harvest is r = m / p and its estimated variance is
    r^2 [1 - (1 - (1 - p) / m) (1 - G(catch)) (1 - G(1 / tagging rate))].

    The tables are those of `Plan`, or come from the RMIS readers. Catch that was not sampled,
    and any row with text in a ``problem`` column, is named in ``left_out``, with a warning.

    Args:
        covariance: as in `expected_harvest`.
        skip_unmatched: leave out recoveries whose stratum or cohort is not in its table, which
            is otherwise an error.

    Example:
        >>> from jaxband import cwt
        >>> table = cwt.estimate_harvest(*cwt.ketchikan()).by_cohort
    """
    check_covariance(covariance)
    places, groups, cells, left_out = observed(strata, cohorts, recoveries, skip_unmatched)
    inverse_cv2 = cohort_cv2(groups)
    cells["variance"] = estimated_variance(
        cells["harvest"].to_numpy(),
        cells.pop("found").to_numpy(),
        places["catch_cv"].to_numpy()[cells["i"]] ** 2,
        inverse_cv2[cells["j"]],
    )
    if len(left_out):
        counts = left_out["table"].value_counts(sort=False)
        warnings.warn(
            f"The harvest leaves out {', '.join(f'{n} row(s) of {t}' for t, n in counts.items())}. "
            "The result's left_out table names each, with the reason.",
            JaxbandWarning,
            stacklevel=2,
        )
    result = summarise(places, groups, cells, inverse_cv2, covariance)
    return dataclasses.replace(result, left_out=left_out)
