from pathlib import Path

import pytest

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"


@pytest.fixture(scope="session")
def cases():
    """The folder of other people's data with known answers, which is not distributed."""
    if not CASES.is_dir():
        pytest.skip("../shared/cases is absent")
    return CASES
