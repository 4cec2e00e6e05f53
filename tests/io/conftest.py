import numpy as np
import pytest


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, exactly, and give its path."""

    def save(content, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture(scope="session")
def contents():
    """A table as plain values: for each cohort with birds, its release and its counts."""

    def contents(data):
        rows = data.cohorts[sorted(data.cohorts)].itertuples(index=False, name=None)
        cohorts = {
            row: (int(released), np.asarray(counts).T.tolist())
            for row, released, counts in zip(rows, data.released, data.counts, strict=True)
            if released
        }
        return sorted(data.cohorts), data.years.tolist(), data.modes, cohorts

    return contents
