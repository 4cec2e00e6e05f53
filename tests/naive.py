"""An independent implementation: one loop for each cohort, written from the papers."""

import numpy as np
import pandas as pd
from scipy import stats

import jaxband as jb


def rows(fit_or_table, parameter, column="estimate", **labels):
    """One column of one parameter's rows."""
    table = getattr(fit_or_table, "estimates", fit_or_table)
    chosen = table["parameter"] == parameter
    for key, value in labels.items():
        chosen &= (table[key] == value).fillna(False)
    return table.loc[chosen, column].to_numpy()


def _look_up(records, name, bird):
    found = [
        row["value"]
        for row in records
        if row["parameter"] == name
        and all(pd.isna(row[key]) or row[key] == bird[key] for key in row if key in bird)
    ]
    assert len(found) <= 1
    return found[0] if found else np.nan


def _one_year(family, rate, bird, modes, length, late):
    """Survival to the next pre-season, and the recovery rate of each mode."""
    each = lambda name: np.array([rate(name, mode=mode) for mode in modes])  # noqa: E731
    if family is jb.TwiceYearly:
        if late:
            return rate("n"), np.zeros(len(modes))
        return rate("h") * rate("n"), each("f")
    if family is jb.Instantaneous:
        total = each("F").sum() + rate("M")
        survival = np.exp(-total * length)
        return survival, each("reporting") * rate("retention") * each("F") / total * (1 - survival)
    if family is jb.Johnson and bird["young"]:
        return (rate("D") * rate("S")) ** length, rate("H") * each("P")
    survival = rate("S") ** length
    if family is jb.Solicited:
        return survival, np.array([rate({"solicited": "fs", "reported": "fr"}[m]) for m in modes])
    if family is jb.Seber:
        return survival, (1 - survival) * each("r")
    return survival, each("P" if family is jb.Johnson else "f")


def cells(model, data, labels, values):
    """Cell probabilities for two age classes at most, from a value for each labelled rate."""
    records = labels.drop(columns="status").assign(value=values).astype(object).to_dict("records")
    result = np.zeros(data.counts.shape)
    years = data.years.tolist()
    for index, cohort in enumerate(data.cohorts.to_dict("records")):
        if data.released[index] == 0:
            continue
        late = cohort.get("season", "pre") != "pre"
        banded = cohort["year"] - (cohort.get("season") == "spring")
        alive = 1.0
        for year in [banded, *(year for year in years if year > banded)]:
            young = cohort.get("age") == "young" and year == banded
            bird = {name: cohort[name] for name in (*data.groups, *data.bird_covariates)} | {
                "year": year,
                "age": "young" if young else "adult",
                "young": young,
                "new": year == banded and not late,
                "cohort": banded,
            }

            def rate(name, bird=bird, **more):
                return _look_up(records, name, bird | more)

            length = data.intervals[years.index(year)] if year in years else 1
            survival, recovery = _one_year(
                type(model), rate, bird, data.modes, length, late and year == banded
            )
            if year in years:
                result[index, years.index(year)] = alive * recovery
            alive *= survival
    return result


def log_likelihood(data, probabilities):
    """SciPy's multinomial log-likelihood, less its constant."""
    total = 0.0
    for released, counts, chances in zip(data.released, data.counts, probabilities, strict=True):
        if released:
            seen = [*counts.ravel(), released - counts.sum()]
            chance = [*chances.ravel(), 1 - chances.sum()]
            even = np.full(len(seen), 1 / len(seen))
            constant = stats.multinomial.logpmf(seen, released, even) + released * np.log(len(seen))
            total += stats.multinomial.logpmf(seen, released, chance) - constant
    return total


def brownie_cells(survival, recovery):
    """The cells (cohort, year) of one age class banded every year."""
    k = len(recovery)
    return np.array(
        [[np.prod(survival[i:j]) * recovery[j] * (j >= i) for j in range(k)] for i in range(k)]
    )
