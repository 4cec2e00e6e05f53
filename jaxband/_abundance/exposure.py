"""The share of the birds that is harvested, as a function of any family's rates.

Abundance is the harvest divided by this share. In autumn it is the harvest rate. In spring it is
that times survival from the spring banding to the autumn one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxband._errors import ModelError
from jaxband._results import figures
from jaxband._results.harvest import NO_LOSS
from jaxband._results.views import SAME, Rates
from jaxband._runtime.arrays import Array, namespace


class Cases(NamedTuple):
    """The bird-years behind each abundance. -1 stands where there is no single one."""

    figure: np.ndarray  #: the row of the harvest table
    autumn: np.ndarray
    spring: np.ndarray  #: the year before, which ends with the spring
    in_spring: np.ndarray  #: whether this is a spring abundance


class Exposure:
    """An autumn case for each harvest, and a spring one wherever the model has that survival."""

    def __init__(self, rates: Rates, harvest: pd.DataFrame) -> None:
        self.birds = birds = rates.birds
        self.taken = rates.annual("recovery", NO_LOSS)
        self.survived = rates.annual("spring", NO_LOSS) if birds.late.any() else None
        # Bird-years have the same rate under the model if they have at arbitrary values.
        trial, everywhere = rates.trial(), np.arange(len(birds))
        rate = self._harvest_rate(trial, everywhere)
        survival = self.survived.or_nan(trial, everywhere) if self.survived else None
        autumn, spring = [], []
        for figure, entries in enumerate(figures.hunted(harvest, birds)):
            if len(entries) and np.ptp(rate[entries]) > SAME:
                apart = figures.unsplit(harvest, birds, entries)
                remedy = f"Give harvest by {' and '.join(apart)}, or use" if apart else "Use"
                raise ModelError(
                    f"Under {rates.name}, the birds of "
                    f"{figures.describe('harvest', harvest, figure)} have several harvest rates. "
                    f"{remedy} a model that gives them one."
                )
            entry = entries[0] if len(entries) else -1
            autumn.append((figure, entry, -1, False))
            before = entries[~birds.released_now[entries]] - 1  # a cohort's years follow each other
            # A harvest that includes the year's young says nothing of the birds alive in spring.
            if survival is not None and len(before) and not birds.labels["young"][entries].any():
                single = np.ptp(survival[before]) <= SAME
                spring.append((figure, entry, before[0] if single else -1, True))
        self.cases = Cases(*map(np.array, zip(*autumn, *spring, strict=True)))

    def shares(self, values: Array) -> Array:
        """The share in each case, before any outside reporting rate; NaN if the model has none."""
        cases, share = self.cases, self._harvest_rate(values, self.cases.autumn)
        if self.survived is None:
            return share
        survival = self.survived.or_nan(values, cases.spring)
        return share * namespace(values).where(cases.in_spring, survival, 1.0)

    def _harvest_rate(self, values: Array, entries: np.ndarray) -> Array:
        first = len(self.birds) * np.arange(len(self.birds.data._ways_of_recovery))[:, None]
        cells = np.where(entries < 0, -1, first + entries)
        return self.taken.or_nan(values, cells.ravel()).reshape(cells.shape).sum(axis=0)
