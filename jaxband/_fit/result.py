"""The result of fitting a model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from jaxband._core.programs import Matrices, Maximum
from jaxband._core.uncertainty import BOUNDARY, CONFOUNDED, OK
from jaxband._data import Recoveries
from jaxband._design import points
from jaxband._design.compiler import Compiled
from jaxband._fit import summary, table
from jaxband._fit.engine import Engine
from jaxband._fit.search import FIXED, STATUSES


def saturated_loglik(released: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The log-likelihood of counts (..., cohort, year, mode) at their own proportions."""

    def xlog(count: np.ndarray) -> np.ndarray:
        return count * np.log(np.where(count > 0, count, 1))

    never = released - counts.sum(axis=(-2, -1))
    return (xlog(counts).sum(axis=(-2, -1)) + xlog(never) - xlog(released)).sum(axis=-1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A model fitted by maximum likelihood. Print it for a summary.

    Attributes:
        model: The model.
        data: The table.
        loglik: The maximum of the log-likelihood, without the multinomial constant, as in MARK.
        n_parameters: The number of estimable parameters, counting those at a boundary.
        converged: Whether the solver reached a maximum.
        information: Whether the errors come from the ``observed`` or ``expected`` information.
    """

    model: Any
    data: Recoveries
    loglik: float
    n_parameters: int
    converged: bool
    information: str
    _engine: Engine
    _found: Maximum
    _matrices: Matrices

    @property
    def aic(self) -> float:
        """-2 log L + 2K."""
        return -2 * self.loglik + 2 * self.n_parameters

    @property
    def aicc(self) -> float:
        """AIC + 2K(K + 1) / (n - K - 1), with n the number released; infinite if n <= K + 1."""
        k = self.n_parameters
        spare = float(self.data.released.sum()) - k - 1
        return self.aic + 2 * k * (k + 1) / spare if spare > 0 else math.inf

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood's shortfall from a separate multinomial for each cohort."""
        return max(
            2 * float(saturated_loglik(self.data.released, self.data.counts) - self.loglik), 0.0
        )

    @property
    def estimates(self) -> pd.DataFrame:
        """Each rate with its standard error, 95% interval and status."""
        found, compiled = self._found, self._compiled
        limits = table.wald(found.estimate, found.se, compiled.probability)
        return table.estimates(
            compiled.labels, found.estimate, found.se, limits, STATUSES[found.status]
        )

    @property
    def coefficients(self) -> pd.Series:
        """The formulas' coefficients, on the link scale; missing if confounded or infinite."""
        values = points.to_formula(self._compiled) @ self._found.coefficients
        names = points.coefficient_names(self._compiled)
        return pd.Series(
            np.where(self._sound_coefficients, values, np.nan), names, name="coefficient"
        )

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of `coefficients`: the inverse of the exact Hessian."""
        root = self._matrices.root @ points.to_formula(self._compiled).T
        return _covariance(root, self._sound_coefficients, points.coefficient_names(self._compiled))

    @property
    def rate_covariance(self) -> pd.DataFrame:
        """The covariance of the rows of `estimates`, in their order, by the delta method."""
        root = self._matrices.root @ self._matrices.jacobian.T
        sound = (self._found.status == OK) | (self._found.status == FIXED)
        return _covariance(root, sound, table.row_names(self._compiled.labels))

    @property
    def expected(self) -> Recoveries:
        """The table of expected recoveries."""
        cells = self._engine.at(self._found.coefficients)[1]
        return self.data.with_counts(self.data.released[:, None, None] * cells)

    @property
    def _compiled(self) -> Compiled:
        return self._engine.compiled

    @cached_property
    def _sound_coefficients(self) -> np.ndarray:
        """Whether each coefficient follows from rows that have finite, estimable predictors."""
        sound = []
        for name, block in self._compiled.blocks.items():
            if block.columns is None:
                continue
            rows = self._compiled.rows[name]
            status = self._found.status[rows][block.free]
            with np.errstate(all="ignore"):
                finite = np.isfinite(block.link.forward(self._found.estimate[rows][block.free]))
            known = block.basis[(status != CONFOUNDED) & ((status != BOUNDARY) | finite)]
            unknown = scipy.linalg.null_space(known.T @ known)
            along = np.linalg.norm(block.to_formula @ unknown, axis=1)
            sound.append(along < 1e-6 * np.linalg.norm(block.to_formula, axis=1))
        return np.concatenate([*sound, np.empty(0, dtype=bool)])

    def _summary(self) -> summary.Summary:
        data = self.data
        lines = [
            f"{data.released.sum():,.0f} released, {data.counts.sum():,.0f} recovered in "
            f"{data.years[0]}-{data.years[-1]}",
            f"log L {self.loglik:.4f}   parameters {self.n_parameters}   AICc {self.aicc:.4f}   "
            f"deviance {self.deviance:.4f}",
        ]
        if not self.converged:
            lines.append("NOT CONVERGED: these are not maximum-likelihood estimates.")
        notes = [f"95% intervals; errors from the {self.information} information."]
        if np.any(data.intervals != 1):
            notes.append(f"Survival is for one year. The intervals are {data.intervals.tolist()}.")
        return summary.of_estimates(self.model.name, lines, self.estimates, notes)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def _covariance(root: np.ndarray, sound: np.ndarray, names: list[str]) -> pd.DataFrame:
    matrix = np.where(sound[:, None] & sound, root.T @ root, np.nan)
    return pd.DataFrame(matrix, index=names, columns=names)
