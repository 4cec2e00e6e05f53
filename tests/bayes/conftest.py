import warnings

import numpy as np
import pandas as pd
import pytest
from naive import brownie_cells
from scipy import special, stats

import jaxband as jb


def _table(survival, recovery, released, seed):
    """A random table with one cohort a year."""
    k = len(recovery)
    cells = brownie_cells(survival, recovery)
    chances = np.column_stack([cells, 1 - cells.sum(axis=1)])
    counts = np.random.default_rng(seed).multinomial(released, chances)[:, :-1]
    years = np.arange(2001, 2001 + k)
    frame = pd.DataFrame(counts, columns=years.astype(str))
    return jb.read(pd.concat([pd.DataFrame({"year": years, "released": released}), frame], axis=1))


@pytest.fixture(scope="session")
def simulate():
    return _table


class Quadrature:
    """Brownie(S=0, f="~ (1|time)"), in which each year is one binomial, by brute force."""

    released = 300
    found = np.array([14, 35, 22, 48, 19, 27, 9, 31])
    model = jb.Brownie(S=0.0, f="~ (1|time)")

    def __init__(self):
        years = np.arange(2001, 2001 + len(self.found))
        frame = pd.DataFrame(np.diag(self.found), columns=years.astype(str))
        self.data = jb.read(frame.assign(year=years, released=self.released))

    def integrate(self, mean, sd):
        """The marginal log-likelihood, and each year's first two moments of f, on any grid."""
        z = np.linspace(-7, 7, 561)
        f = special.expit(np.asarray(mean)[..., None] + np.asarray(sd)[..., None] * z)[..., None, :]
        found = self.found[:, None]
        logs = found * np.log(f) + (self.released - found) * np.log1p(-f)
        logs = logs + stats.norm.logpdf(z) + np.log(z[1] - z[0])
        weights = special.softmax(logs, axis=-1)
        total = special.logsumexp(logs, axis=-1).sum(axis=-1)
        return total, (weights * f).sum(axis=-1), (weights * f**2).sum(axis=-1)


@pytest.fixture(scope="session")
def small():
    return Quadrature()


@pytest.fixture(scope="session")
def additive():
    """Forty years in which survival falls when recovery rises, and the effects as they fell."""
    rng = np.random.default_rng(0)
    sd = np.array([0.4, 0.25])
    effects = rng.multivariate_normal([0, 0], np.outer(sd, sd) * [[1, -0.7], [-0.7, 1]], 40)
    survival, recovery = special.expit(effects + special.logit([0.6, 0.08])).T
    model = jb.Brownie(S="~ (1|a|time)", f="~ (1|a|time)")
    return model, _table(survival, recovery, 10_000, seed=1), np.array([*sd, -0.7])


@pytest.fixture(scope="session")
def mallards(cases):
    return jb.read(cases / "seasonal_mallard" / "recoveries.csv")


@pytest.fixture(scope="session")
def seasonal():
    return jb.CrossSeasonal(reporting=jb.Estimate(0.38, 0.02), crippling=jb.Estimate(0.2, 0.04))


@pytest.fixture(scope="session")
def mallard_posterior(seasonal, mallards):
    # Winter survival presses on 1, where a rare path diverges. A test bounds how many do.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* draws diverged", jb.JaxbandWarning)
        return seasonal.sample(mallards, seed=1)


@pytest.fixture(scope="session")
def mallard_fit(seasonal, mallards):
    return seasonal.fit(mallards, restarts=0)


@pytest.fixture(scope="session")
def small_posterior(small):
    return small.model.sample(small.data, seed=1, draws=3000)
