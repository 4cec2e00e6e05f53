"""Warnings for input that can be read as it stands, but more often means something else."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxband._data import Recoveries
from jaxband._errors import JaxbandWarning
from jaxband._io import numerals

_MISSING_CODES = (-999, -9999)


def warn(messages: Iterator[str]) -> None:
    """Give each warning, as from the line that called the reader."""
    for message in messages:
        warnings.warn(message, JaxbandWarning, stacklevel=3)


def missing_years(data: Recoveries) -> Iterator[str]:
    """Recovery years that are passed over, which make an interval of several years."""
    for at in np.flatnonzero(np.diff(data.years) > 1)[:1]:
        before, after = data.years[at : at + 2]
        yield (
            f"The recovery years skip from {before} to {after}, so that is taken as one interval "
            f"of {after - before} years, with no recovery season in between. If there was one, "
            "add its counts, even if all are 0; if not, confirm with "
            f"intervals={np.diff(data.years).tolist()}."
        )


def age_codes(data: Recoveries) -> Iterator[str]:
    """Ages such as 1 and 2, which are a scheme's codes more often than years."""
    ages = sorted(data.cohorts["age"].unique()) if "age" in data.cohorts else []
    if len(ages) > 1 and all(age.isdecimal() and int(age) > 0 for age in ages):
        yield (
            f"The ages {', '.join(ages)} are taken as whole years, so no bird is young. If they "
            "are codes, write 'young' and 'adult' in their place; if they are years, confirm by "
            "naming the column, as in age='age'."
        )


def numeric_groups(data: Recoveries, declared: list[str]) -> Iterator[str]:
    """Groups that hold fractions, or one number for each year, as a covariate does."""
    years = data.cohorts["year"]
    for name in (name for name in data.groups if name not in declared):
        levels = data.cohorts[name].unique()
        if not all(map(numerals.is_number, levels)):
            continue
        pairs = data.cohorts.groupby(["year", name]).ngroups
        if 2 < len(levels) == pairs == years.nunique() or any(map(numerals.has_mark, levels)):
            yield (
                f"The column {name!r} holds numbers but is read as a group, so a formula gives "
                "each value a rate of its own, not a slope. For a covariate of years, move it to "
                f"the table in covariates=; for one of birds, pass bird_covariates=[{name!r}]; "
                f"for labels, confirm with groups=[{name!r}]."
            )


def missing_codes(values: pd.DataFrame) -> Iterator[str]:
    """Covariates that hold -999, which would be fitted as a measurement."""
    for name, column in values.items():
        for code in column[column.isin(_MISSING_CODES)].iloc[:1]:
            yield (
                f"The covariate {name!r} holds {code:.0f}, which is taken as a real value. If it "
                "stands for a missing one, leave the cell blank."
            )
