import doctest

import pytest

from jaxband import cwt

WITH_EXAMPLES = [name for name in cwt.__all__ if ">>>" in getattr(cwt, name).__doc__]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_example_runs(name):
    text = getattr(cwt, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
