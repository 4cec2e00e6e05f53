import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from jaxband import DataError, cwt


@pytest.fixture
def ax():
    return Figure().subplots()


def test_profile_marks_the_optimum(two_hatcheries, ax):
    table = cwt.precision_profile(two_hatcheries, "Whitman Lake", budget=20_000)
    assert cwt.plot.precision_profile({"equal costs": table}, ax=ax) is ax
    assert ax.lines[1].get_xydata().tolist() == [pytest.approx([21.11, 0.1145], rel=1e-3)]


def test_field_precision_is_broken_where_biased(ax):
    table = cwt.field_precision(0.05, [20, 100, 400, 800])
    solid, broken, _ = cwt.plot.field_precision(table, ax=ax).lines
    assert np.isnan(solid.get_ydata()).tolist() == [True, True, False, False]
    assert np.isnan(broken.get_ydata()).tolist() == [False, False, False, True]


def test_trend_shows_the_samples(ax):
    samples = pd.DataFrame({"time": [3, 4, 9], "inspected": 100, "tagged": [0, 10, 20]})
    cwt.plot.trend(cwt.check_trend(samples), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [1, 0.1], [6, 0.2]]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["3", "9"]
    with pytest.raises(DataError, match="check_trend"):
        cwt.plot.trend(samples, ax=ax)
