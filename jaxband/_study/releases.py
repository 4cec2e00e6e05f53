"""A table of planned releases, with no recoveries yet."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxband._data import AGES, SEASONS, Recoveries
from jaxband._errors import DataError, whole
from jaxband._spec.parameters import by_labels


def releases(
    years: Iterable[int],
    released: Any,
    *,
    extra_years: int = 0,
    modes: Sequence[str] = ("recovered",),
) -> Recoveries:
    """Plan releases. Pass the result to `read` to add covariates or intervals.

    Args:
        years: The years of banding.
        released: The number banded each year, or one number for each year; or a dict of these
            whose keys are an age (``young``, ``adult``), a season (``pre``, ``post``, ``spring``),
            any other text for a ``group``, or a tuple of them.
        extra_years: Years of recoveries after the last banding.
        modes: The ways in which a band comes back.

    >>> releases(range(2030, 2033), {"adult": 500, "young": [200, 300, 400]}).released.tolist()
    [500, 500, 500, 200, 300, 400]
    """
    if not isinstance(years, Iterable):
        raise DataError(f"years is {years!r}. Give the banding years, such as range(2030, 2035).")
    banding = [whole("A year of banding", year, 0) for year in years]
    if not banding or len(set(banding)) < len(banding):
        raise DataError(f"years is {banding}. Give each year of banding once.")
    cohorts, numbers = [], []
    for labels, number in (
        by_labels(released) if isinstance(released, Mapping) else [((), released)]
    ):
        if np.shape(number) not in ((), (len(banding),)):
            raise DataError(
                f"{len(number)} releases are given for {len(banding)} years. Give one number, or "
                "one for each year."
            )
        columns = {_column(label): str(label) for label in labels}
        if len(columns) < len(labels):
            raise DataError(f"The key {labels} repeats a kind. Give one age, season and group.")
        cohorts += [{"year": year, **columns} for year in banding]
        numbers += [
            whole("A number released", n, 0) for n in np.broadcast_to(number, len(banding)).tolist()
        ]
    table = pd.DataFrame(cohorts).fillna({"age": "adult", "season": "pre"})
    if table.duplicated().any():
        raise DataError(f"The keys {list(released)} name one cohort twice. Keep one of them.")
    recovery = np.arange(min(banding), max(banding) + whole("extra_years", extra_years, 0) + 1)
    return Recoveries(
        cohorts=table[[name for name in ("year", "age", "season", "group") if name in table]],
        released=np.array(numbers),
        counts=np.zeros((len(table), len(recovery), len(modes))),
        years=recovery,
        modes=tuple(modes),
    )


def _column(label: object) -> str:
    return "age" if label in AGES else "season" if label in SEASONS else "group"
