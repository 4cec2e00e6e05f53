import numpy as np

from jaxband._core.cache import Program


def test_programs_that_differ_only_in_an_unused_argument_are_kept_apart(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXBAND_CACHE", str(tmp_path))
    for size in (2, 3, 2):
        double = Program(lambda _, used, unused: 2 * used)
        assert double(None, np.ones(1), np.ones(size)).tolist() == [2]
    assert len(list(tmp_path.rglob("*.xla"))) == 2
