import os
from pathlib import Path

import pytest

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"


@pytest.fixture(scope="session")
def cases():
    """The folder of other people's data with known answers, which is not distributed."""
    if not CASES.is_dir():
        pytest.skip("../shared/cases is absent")
    return CASES


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Keep compiled programs out of the user's cache, but share them between test workers."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ.setdefault("JAXBAND_CACHE", str(folder / "cache"))
