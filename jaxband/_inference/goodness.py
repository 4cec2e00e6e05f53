"""Goodness of fit, and the overdispersion factor c-hat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxband._core.programs import Maximum
from jaxband._data import Recoveries
from jaxband._errors import ModelError
from jaxband._fit.result import Fit, saturated_loglik
from jaxband._fit.summary import Summary
from jaxband._inference import cells, checks
from jaxband._inference.refits import Refits
from jaxband._inference.result import chi_square
from jaxband._spec.parameters import number

RESIDUALS = {"pearson": cells.pearson, "deviance": cells.deviance}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GoodnessOfFit:
    """How well a model fits its table. Print it for a summary.

    Attributes:
        tests: The ``statistic``, ``df`` and ``p`` of the tests ``pearson`` and ``deviance``, of
            each ``_pooled`` and, if there was a seed, of each ``_bootstrap``.
        c_hat: The overdispersion by ``pearson``, ``deviance`` and ``fletcher`` and, if there was
            a seed, by ``bootstrap`` and ``median``.
        observed: The recovery table.
        expected: The same table as the model expects it.
        residuals: One row for each possible cell: its cohort's labels, ``recovery_year`` (missing
            for birds never recovered), ``observed``, ``expected``, the ``pearson`` and
            ``deviance`` residuals, and the number of its ``pool``.
    """

    tests: pd.DataFrame
    c_hat: pd.Series
    observed: Recoveries
    expected: Recoveries
    residuals: pd.DataFrame
    _title: str
    _notes: list[str]

    def _summary(self) -> Summary:
        factors = "   ".join(f"{name} {value:.3f}" for name, value in self.c_hat.dropna().items())
        lines = [f"c-hat: {factors}"] if factors else []
        return Summary(self._title, lines, self.tests.reset_index(), self._notes)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def goodness_of_fit(
    fit: Fit,
    *,
    pool: float = 2.0,
    seed: int | None = None,
    replicates: int = 1000,
    progress: bool | None = None,
) -> GoodnessOfFit:
    """Test a fit against its table, and estimate the overdispersion c-hat.

    With H possible cells (the birds never recovered among them), C cohorts and K parameters,

        X2 = sum((O - E)^2 / E)     G2 = 2 sum(O log(O / E))     df = H - C - K.

    c-hat is X2 / df; G2 / df; X2 / df / (1 + (sum(O / E) - H) / (H - C)) (Fletcher 2012); G2 over
    its mean in tables simulated from the fit; or the overdispersion at which its simulated median
    is G2 (Cooch and White's median c-hat). The fit's own `c_hat` plays no part.

    Args:
        fit: A fit without random effects; for c-hat, that of the most general model.
        pool: For the pooled tests, the recoveries that the last years of each row must expect
            together. Earlier cells must expect half as many.
        seed: Give one to run the parametric bootstrap too.
        replicates: The tables in the bootstrap, and at each step of the median method.
        progress: Whether to show a progress bar; by default, if the work takes long.

    >>> import jaxband as jb
    >>> check = jb.goodness_of_fit(jb.Solicited().fit(jb.example("pollock_mallards")))
    >>> check.tests.loc["pearson"].round(3).tolist()
    [11.649, 9.0, 0.234]
    """
    data = checks.usable(fit, "Goodness of fit", random=False).data
    if number(pool, "pool") < 0:
        raise ModelError(f"pool is {pool}. Give an expected count of 0 or more.")
    fitted, shape = fit.expected, data.counts.shape
    observed, expected = (cells.flat(data.released, table.counts) for table in (data, fitted))
    counted = cells.possible(fit, observed, expected)
    pools = np.unique(cells.pools(expected, counted, shape, pool)[counted], return_inverse=True)[1]
    observed, expected = observed[counted], expected[counted]
    n_cohorts = len(np.unique(cells.cohort_of(shape)[counted]))
    used = n_cohorts + cells.parameters_used(fit, counted)

    tests = {}
    for suffix, group in (("", np.arange(len(observed))), ("_pooled", pools)):
        seen, due = np.bincount(group, observed), np.bincount(group, expected)
        for name, residual in RESIDUALS.items():
            tests[name + suffix] = chi_square((residual(seen, due) ** 2).sum(), len(seen) - used)
    df = tests["pearson"].df or np.nan
    c_hat = {name: tests[name].statistic / df for name in RESIDUALS}
    skew = ((observed / expected).sum() - len(observed)) / max(len(observed) - n_cohorts, 1)
    c_hat["fletcher"] = c_hat["pearson"] / (1 + skew)
    notes = _notes(expected, tests["pearson"].df, tests["pearson_pooled"].df, pool)
    results: dict[str, tuple[float, int | None, float]] = dict(tests)
    if seed is not None and tests["pearson"].df:
        refits = Refits(fit, seed, replicates, progress)
        simulated = refits.run(lambda counts, found: _statistics(fit, counts, found))
        for name, values in zip(RESIDUALS, simulated.T, strict=True):
            p = (1 + np.sum(values >= tests[name].statistic - 1e-9)) / (1 + len(values))
            results[f"{name}_bootstrap"] = (tests[name].statistic, None, p)
        c_hat["bootstrap"] = fit.deviance / simulated[:, 1].mean()
        c_hat["median"] = _median_c_hat(refits, np.median(simulated[:, 1]))
        notes.append(f"The bootstrap refitted {len(simulated):,} of {replicates:,} tables.")
        if np.isnan(c_hat["median"]):
            notes.append("No median c-hat: the smallest cohort cannot vary as much as is needed.")
    table = pd.DataFrame(results.values(), pd.Index(results, name="test"), ["statistic", "df", "p"])
    return GoodnessOfFit(
        tests=table.astype({"df": "Int64"}),
        c_hat=pd.Series(c_hat, name="c_hat"),
        observed=data,
        expected=fitted,
        residuals=_labels(data, counted).assign(
            observed=observed,
            expected=expected,
            **{name: residual(observed, expected) for name, residual in RESIDUALS.items()},
            pool=pools,
        ),
        _title=f"Goodness of fit of {fit.model.name}",
        _notes=notes,
    )


def _notes(expected: np.ndarray, df: int, pooled_df: int, pool: float) -> list[str]:
    if not df:
        return ["The model has a parameter for every cell, so its fit cannot be tested."]
    notes = [f"Pooled tests join the last years of each row until they expect {pool:g} recoveries."]
    if not pooled_df:
        notes.append("Pooling leaves no degrees of freedom.")
    if np.mean(expected < 2) > 0.2:
        notes.append(
            f"{np.sum(expected < 2):,} of {len(expected):,} cells expect under 2 birds, so the "
            "unpooled P values and the deviance's c-hat are unreliable. Prefer the pooled or "
            "bootstrap tests, and Fletcher's or the median c-hat."
        )
    return notes


def _labels(data: Recoveries, counted: np.ndarray) -> pd.DataFrame:
    n_cohorts, n_years, n_modes = data.counts.shape
    labels = data.cohorts.iloc[cells.cohort_of(data.counts.shape)].reset_index(drop=True)
    years = np.tile(np.repeat(data.years, n_modes), n_cohorts)
    labels["recovery_year"] = pd.Series(years, dtype="Int64")
    if n_modes > 1:
        labels["mode"] = pd.Series(np.tile(data.modes, n_cohorts * n_years))
    return labels[counted].reset_index(drop=True)


def _deviances(fit: Fit, counts: np.ndarray, found: Maximum) -> np.ndarray:
    return 2 * (saturated_loglik(fit.data.released, counts) - found.loglik)


def _statistics(fit: Fit, counts: np.ndarray, found: Maximum) -> np.ndarray:
    """Pearson's statistic and the deviance, for each replicate."""
    released = fit.data.released
    chances = np.array([fit._engine.at(point)[1] for point in found.coefficients])
    expected = cells.flat(released, released[:, None, None] * chances)
    pearson = (cells.pearson(cells.flat(released, counts), expected) ** 2).sum(axis=1)
    return np.column_stack([pearson, _deviances(fit, counts, found)])


def _median_c_hat(refits: Refits, median_at_one: float) -> float:
    """The overdispersion at which half of the simulated deviances exceed the observed one."""
    fit, released = refits.fit, refits.fit.data.released
    if fit.deviance <= median_at_one:  # underdispersion cannot be simulated, so is extrapolated
        return fit.deviance / median_at_one
    most = released[released > 0].min() * (1 - 1e-6)
    levels, medians = [1.0], [median_at_one]

    def try_level(c_hat: float) -> None:
        levels.append(c_hat)
        medians.append(np.median(refits.run(lambda *given: _deviances(fit, *given), c_hat)))

    def crossing() -> float:
        order = np.argsort(levels)
        rising = np.maximum.accumulate(np.array(medians)[order])
        return float(np.interp(fit.deviance, rising, np.array(levels)[order]))

    while medians[-1] < fit.deviance:
        if levels[-1] >= most:
            return np.nan
        try_level(min(1.2 * levels[-1] * fit.deviance / medians[-1], most))
    try_level(crossing())
    return crossing()
