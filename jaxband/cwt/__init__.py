"""Plan a coded-wire-tag programme for salmon, and estimate its harvest.

After Bernard, Marshall and Clark (1998). Three tables go in (strata, cohorts and recoveries), as
paths or DataFrames, and tables come out.
"""

from . import plot
from ._checks import (
    Check,
    check_lone_recoveries,
    check_overdispersion,
    check_trend,
    check_tributaries,
)
from ._costs import calibrate_costs
from ._estimate import estimate_harvest
from ._field import field_precision, field_sample_size
from ._harvest import Harvest, expected_harvest
from ._ketchikan import ketchikan
from ._optimise import Allocation, optimise, precision_profile
from ._plan import Plan
from ._risk import risk, tags_for_risk
from ._rmis import read_rmis_catch_samples, read_rmis_recoveries, read_rmis_releases
from ._simulate import Simulation, simulate

__all__ = [
    "Allocation",
    "Check",
    "Harvest",
    "Plan",
    "Simulation",
    "calibrate_costs",
    "check_lone_recoveries",
    "check_overdispersion",
    "check_trend",
    "check_tributaries",
    "estimate_harvest",
    "expected_harvest",
    "field_precision",
    "field_sample_size",
    "ketchikan",
    "optimise",
    "plot",
    "precision_profile",
    "read_rmis_catch_samples",
    "read_rmis_recoveries",
    "read_rmis_releases",
    "risk",
    "simulate",
    "tags_for_risk",
]
