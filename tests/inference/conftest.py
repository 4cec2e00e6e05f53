import numpy as np
import pandas as pd
import pytest
from naive import brownie_cells

import jaxband as jb


def _table(counts, released, **labels):
    years = 2001 + np.arange(np.shape(counts)[1])
    cohorts = pd.DataFrame({"year": years[: len(counts)], **labels, "released": released})
    return pd.concat([cohorts, pd.DataFrame(counts, columns=years)], axis=1)


@pytest.fixture(scope="session")
def table():
    """Make a plain table from counts (cohort, year), with one cohort a year from 2001."""
    return _table


@pytest.fixture(scope="session")
def simulate():
    """Draw a table of one age class without the package's own simulator."""

    def draw(survival, recovery, released, rng, c_hat=1):
        cells = brownie_cells(survival, recovery)
        chances = np.column_stack([cells, 1 - cells.sum(axis=1)])
        # Birds that share their fate in clusters of c have c times the multinomial variance.
        counts = c_hat * rng.multinomial(released // c_hat, chances)[:, :-1]
        return jb.read(_table(counts, released))

    return draw


@pytest.fixture(scope="session")
def nine_years(simulate):
    survival = [0.55, 0.7, 0.6, 0.75, 0.5, 0.65, 0.6, 0.7]
    return simulate(survival, np.linspace(0.06, 0.1, 9), 1500, np.random.default_rng(1))


@pytest.fixture(scope="session")
def brownie(nine_years):
    return jb.Brownie().fit(nine_years)


@pytest.fixture(scope="session")
def at_one():
    """A fit whose first survival is at 1."""
    counts = [[8, 9, 6, 4], [0, 5, 3, 1], [0, 0, 9, 4], [0, 0, 0, 6]]
    fit = jb.Brownie().fit(_table(counts, [100, 120, 110, 90]))
    assert fit.estimates["status"].tolist() == ["boundary", *["ok"] * 6]
    return fit


@pytest.fixture(scope="session")
def pollock():
    return jb.Solicited(S="~ 1", fr="~ 1").fit(jb.example("pollock_mallards"))


@pytest.fixture(scope="session")
def johnson():
    return jb.Johnson().fit(jb.example("johnson_mallards"))


@pytest.fixture(scope="session")
def h7():
    return jb.TwiceYearly().fit(jb.example("brownie_twice_yearly"))


@pytest.fixture(scope="session")
def h8():
    return jb.TwiceYearly(f="~ new * time").fit(jb.example("brownie_twice_yearly"))


@pytest.fixture(scope="session")
def san_luis(cases):
    return jb.read(cases / "san_luis_mallard" / "adults.csv")
