import pandas as pd
import pytest

from jaxband import cwt


@pytest.fixture(scope="session")
def past():
    return cwt.Plan(*cwt.ketchikan())


@pytest.fixture(scope="session")
def two_hatcheries(past):
    """The paper's hypothetical cohorts of Tables 4 and 5, with sampling costs in dollars."""
    plan = past.adjust(survival=0.5, sampling={"sport": 2}, catch_cv={"sport": 2 / 3})
    return plan.update(
        released={"Whitman Lake": 200_000, "Neets Bay": 1_000_000},
        cost_per_tag=0.10,
        full_cost={"troll": 5000, "sport": 8000},
        cost_exponent={"troll": 1.5, "sport": 1.4},
    )


@pytest.fixture(scope="session")
def whitman(two_hatcheries):
    """The plan of Table 4."""
    return two_hatcheries.select(cohorts="Whitman Lake").update(cost_per_tag=0.2, tagged=100_000)


@pytest.fixture
def small():
    """Two strata and two cohorts, small enough to work out on paper."""
    strata = pd.DataFrame(
        {
            "stratum": ["bay", "river"],
            "caught": [1000, 4000],
            "inspected": [500, 1000],
            "decoding_rate": [1.0, 0.8],
        }
    )
    cohorts = pd.DataFrame({"cohort": ["a", "b"], "released": [1e5, 2e5], "tagged": [5e4, 2e4]})
    recoveries = pd.DataFrame(
        {"stratum": ["bay", "river", "river"], "cohort": ["a", "a", "b"], "recovered": [10, 4, 2]}
    )
    return {"strata": strata, "cohorts": cohorts, "recoveries": recoveries}
