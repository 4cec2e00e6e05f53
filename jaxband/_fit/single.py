"""Fit one model to one table."""

import warnings

import numpy as np

from jaxband._core.programs import Maximum
from jaxband._errors import DataError, JaxbandWarning, ModelError, one_of, whole
from jaxband._fit import search
from jaxband._fit.engine import FIRST_BARRIER, LAST_BARRIER, Engine
from jaxband._fit.identify import identify
from jaxband._fit.result import Fit


def fit(
    engine: Engine,
    information: str = "observed",
    solver: str = "newton",
    restarts: int = search.RESTARTS,
) -> Fit:
    """Maximise the likelihood. A fit that does not converge says so, but does not warn."""
    one_of("information", information, ("observed", "expected"))
    one_of("solver", solver, ("newton", "lbfgs"))
    compiled = engine.compiled
    data = compiled.data
    check_possible(engine)
    runs = []

    def solve(_: object, start: np.ndarray, first: float, last: float) -> Maximum:
        expected = information == "expected"
        runs.append(
            engine.maximise(data.released, data.counts, start, first, last, expected=expected)
        )
        return runs[-1][0]

    if solver == "lbfgs":
        barrier = 1e-3
        found = solve(None, engine.lbfgs(barrier), barrier, LAST_BARRIER)
    else:
        found = solve(None, engine.start, FIRST_BARRIER, LAST_BARRIER)
    found = search.improve(engine, solve, found, whole("restarts", restarts, 0))
    matrices = next(
        m for run, m in runs if np.array_equal(run.coefficients, found.coefficients, equal_nan=True)
    )
    if not np.isfinite(found.loglik[0]):
        raise ModelError(
            f"The likelihood of {compiled.model.name} is not finite. Check the family's `interval`."
        )
    identified = identify(engine)
    found = search.finish(engine, identified, found)
    return Fit(
        model=compiled.model,
        data=data,
        loglik=float(found.loglik[0]),
        n_parameters=identified.rank,
        converged=bool(found.converged[0]),
        information=information,
        _engine=engine,
        _found=Maximum(*(part[0] for part in found)),
        _matrices=matrices,
    )


def warn_unless_converged(result: Fit) -> Fit:
    """Pass a fit on to the user, with a warning if it cannot be trusted."""
    if not result.converged:
        warnings.warn(
            f"{result.model.name} did not converge, so its numbers are not maximum-likelihood "
            "estimates. The table is probably too thin for it: try simpler formulas.",
            JaxbandWarning,
            stacklevel=3,
        )
    return result


def check_possible(engine: Engine) -> None:
    """Refuse a table without recoveries, or with some that the model rules out."""
    data = engine.compiled.data
    if not data.counts.any():
        raise DataError(
            "The table has no recoveries, so nothing can be estimated. Check the counts."
        )
    for cell in np.argwhere((data.counts > 0) & (engine.at(engine.start)[1] == 0))[:1]:
        raise ModelError(
            f"There are {data.counts[tuple(cell)]} recoveries for {data._describe_cell(*cell)}, "
            f"but {engine.compiled.model.name} makes them impossible. Check its fixed values."
        )
