"""Merge strata into seasons that are sampled at one rate (equation 3.2)."""

import numpy as np
import pandas as pd

from .._errors import DataError, choices
from ._columns import blank, refuse
from ._select import labels


def pool_strata(
    strata: pd.DataFrame, harvest: np.ndarray, decoding: np.ndarray, by: str
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The seasons, with their harvest and decoding rate by cohort. Blank where nothing follows."""
    if by not in labels(strata):
        raise DataError(f"The strata have no label column {by!r}. {choices(by, labels(strata))}")
    refuse(strata, blank(strata[by]), f"{by} is blank. Fill it in before pooling.")
    season, names = pd.factorize(strata[by])

    def total(values: "pd.Series | np.ndarray") -> np.ndarray:
        sums = np.zeros((len(names), *np.shape(values)[1:]))
        np.add.at(sums, season, np.asarray(values))
        return sums

    groups = strata.groupby(season)
    table = groups.first().where(groups.nunique(dropna=False) == 1)
    table["stratum"] = names
    table["caught"] = total(strata["caught"])
    table["full_cost"] = total(strata["full_cost"])
    overall = total(strata["sampling_rate"] * strata["caught"]) / table["caught"]
    table["sampling_rate"] = table["sampling_rate"].fillna(overall)
    table["min_sampling_rate"] = groups["min_sampling_rate"].max()
    table["max_sampling_rate"] = groups["max_sampling_rate"].min()
    summed_cv = total((strata["catch_cv"] * strata["caught"]) ** 2) ** 0.5 / table["caught"]
    obvious = (groups.size() == 1) | (table["catch_cv"] == 0)
    table["catch_cv"] = table["catch_cv"].where(obvious, summed_cv)

    # With the harvest-weighted harmonic mean of the decoding rates, equation 1.8 becomes 3.2.
    pooled, expanded = total(harvest), total(harvest / decoding)
    rate = pd.Series(pooled.sum(axis=1)) / expanded.sum(axis=1)
    table["decoding_rate"] = rate.fillna(groups["decoding_rate"].mean())
    by_cohort = np.repeat(table[["decoding_rate"]].to_numpy(), harvest.shape[1], axis=1)
    np.divide(pooled, expanded, out=by_cohort, where=pooled > 0)
    return table, pooled, by_cohort
