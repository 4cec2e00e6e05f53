import numpy as np
import pytest
from scipy import stats

from jaxband import DataError, ModelError, cwt


def summed(rate, size):
    tags = np.arange(1, size + 1)
    weight = stats.binom.pmf(tags, size, rate)
    mean = np.average(size * rate / tags, weights=weight)
    return mean - 1, np.average((size * rate / tags - mean) ** 2, weights=weight) ** 0.5


def test_bias_and_cv_equal_the_sum_over_every_outcome():
    table = cwt.field_precision([1e-4, 0.01, 0.06, 0.5, 0.99, 1], [2, 7, 100, 5000, 200_000])
    for row in table.itertuples():
        assert (row.bias, row.cv) == pytest.approx(
            summed(row.tagging_rate, row.field_sample), abs=1e-9
        )
        assert row.no_tag_risk == pytest.approx(
            stats.binom.pmf(0, row.field_sample, row.tagging_rate)
        )


@pytest.mark.parametrize(
    ("rate", "cv", "bias"), [(0.06, 0.2, 0.1), (0.01, None, 0.1), (0.3, 0.1, 1)]
)
def test_sample_size_is_where_the_target_starts_to_hold_for_good(rate, cv, bias):
    size = cwt.field_sample_size(rate, cv=cv, bias=bias)["field_sample"].item()
    table = cwt.field_precision(rate, range(1, 2 * size))
    fails = (table["cv"] > (cv or np.inf)) | (table["bias"].abs() > bias)
    assert table["field_sample"][fails].max() == size - 1


def test_impossible_input():
    with pytest.raises(DataError, match="tagging_rate is 6"):
        cwt.field_precision(6, 100)
    with pytest.raises(DataError, match="field_sample is 0"):
        cwt.field_precision(0.1, [0])
    with pytest.raises(ModelError, match="Relax the target"):
        cwt.field_sample_size(0.01, cv=1e-5)
