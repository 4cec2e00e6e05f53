"""The one place that imports jaxopt, which is unmaintained and says so on import."""

import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt
    import jaxopt.base

__all__ = ["jaxopt"]
