"""One rate compiled for a table: its rows, their labels, fixed values and design matrix."""

import math
import warnings
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from jaxband._core.links import Link
from jaxband._design.bird_years import BirdYears, distinct
from jaxband._errors import JaxbandWarning, ModelError
from jaxband._spec import formulas
from jaxband._spec.family import Rate
from jaxband._spec.parameters import Estimate, Labels, Parameter

MOST_COEFFICIENTS = 2000


@dataclass(frozen=True, eq=False)
class Block:
    """The distinct values of one rate. A row is free, or is fixed by one of `figures`."""

    name: str
    rate: Rate
    link: Link
    formula: formulas.Formula
    labels: pd.DataFrame  #: one line for each row; missing where a column does not apply
    row: np.ndarray  #: (mode, bird-year): the row in force, or -1 where the rate has no effect
    figure: np.ndarray  #: (row,): which of `figures` fixes it, or -1
    figures: list[tuple[Labels, float, float]]  #: labels, value and standard error
    columns: formulas.Columns | None  #: the formula's design matrix, over the free rows
    basis: np.ndarray  #: (free row, coefficient): the matrix that the solver uses
    to_formula: np.ndarray  #: turns the solver's coefficients into the formula's

    @property
    def free(self) -> np.ndarray:
        """Whether each row is estimated."""
        return self.figure < 0


def build(birds: BirdYears, name: str, rate: Rate, parameter: Parameter, used: np.ndarray) -> Block:
    """Compile a rate for the cells, (mode, bird-year), in which it has an effect."""
    formula = formulas.parse(parameter.formula)
    place = f"The formula {formula.text!r} for {name}"
    told_apart = birds.label_columns(formula.variables, place, rate.by_mode)
    if "age" in formula.variables and birds.age_classes == 1:
        warnings.warn(
            f"{place} uses age, but there is one age class, so it has no effect. Give the table "
            "an age column with young birds, or set age_classes.",
            JaxbandWarning,
            stacklevel=2,
        )
    # Modes that the formula does not mention would otherwise be forced to have equal rates.
    separate_modes = len(used) > 1 and "mode" not in formula.variables
    told_apart |= {"mode"} if separate_modes else set()

    cells = cell_labels(birds, rate, *np.nonzero(used))
    figures, figure, named = _fix(birds, name, rate, parameter, cells)
    keys = [key for key in cells if key in told_apart]
    first, number = distinct(*(cells[key] for key in keys), figure)
    labels = pd.DataFrame({key: cells[key][first] for key in keys}, index=range(len(first)))
    figure = figure[first]
    columns = None
    if (figure < 0).any():
        columns = _columns(birds, formula, labels[figure < 0], place, separate_modes)
    for key in [key for key in cells if key not in keys and any(key in some for some in named)]:
        applies = np.array([index >= 0 and key in named[index] for index in figure])
        labels[key] = pd.Series(cells[key][first], dtype=object).where(applies)
    row = np.full(used.shape, -1)
    row[used] = number
    basis = _basis(np.empty((0, 0)) if columns is None else columns.values)
    return Block(
        name,
        rate,
        rate._link(name, parameter),
        formula,
        labels,
        row,
        figure,
        figures,
        columns,
        *basis,
    )


def cell_labels(
    birds: BirdYears, rate: Rate, mode: np.ndarray, entry: np.ndarray
) -> dict[str, Any]:
    """Every label of the given bird-years and modes."""
    cells = {key: column[entry] for key, column in birds.labels.items()}
    if rate.next_year:
        cells["year"] = np.append(birds.years[1:], birds.years[-1] + 1)[birds.step[entry]]
    if rate.by_mode:
        cells["mode"] = pd.Categorical.from_codes(mode, pd.Index(birds.data.modes))
    return cells


def select(cells: Any, labels: Labels, place: str) -> tuple[np.ndarray, set[str]]:
    """The cells that have all these labels, and the columns in which the labels were found."""
    chosen, found = np.ones(len(cells["year"]), dtype=bool), set()
    for label in labels:
        if isinstance(label, Integral):
            matches = {"year": np.asarray(cells["year"] == label)}
        else:
            texts = [key for key in cells if np.asarray(cells[key][:1]).dtype == object]
            matches = {key: np.asarray(cells[key] == label) for key in texts}
            if (
                label in ("young", "new")
                and label in cells
                and not any(m.any() for m in matches.values())
            ):
                matches = {label: np.asarray(cells[label] == 1)}
        matches = {key: match for key, match in matches.items() if match.any()}
        if len(matches) > 1:
            raise ModelError(
                f"{place}: {label!r} is a level of both {' and '.join(matches)}. Rename one."
            )
        chosen &= next(iter(matches.values()), False)
        found |= set(matches)
    return chosen, found


def check_range(name: str, rate: Rate, value: float) -> None:
    """Refuse a value that this kind of rate cannot have."""
    if not (value >= 0 and (rate.positive or value <= 1)):
        allowed = "0 or more" if rate.positive else "from 0 to 1 (not a percentage)"
        raise ModelError(f"{name} is given as {value:g}. Give a value {allowed}.")


def _fix(
    birds: BirdYears, name: str, rate: Rate, parameter: Parameter, cells: dict[str, Any]
) -> tuple[list[tuple[Labels, float, float]], np.ndarray, list[set[str]]]:
    """The fixed figures, which one holds in each cell, and the label columns that each names."""
    whole = parameter.fixed if isinstance(parameter.fixed, Estimate) else None
    if isinstance(parameter.fixed, Estimate):
        given = parameter.fixed._pieces(birds.data.years, name)
        if rate.yearly and not given[0][0] and given[0][2] > 0:
            given = [((int(year),), *given[0][1:]) for year in np.unique(cells["year"])]
    else:
        given = [(labels, *item._pieces((), name)[0][1:]) for labels, item in parameter.fixed]
    figure = np.full(len(cells["year"]), -1)
    figures: list[tuple[Labels, float, float]] = []
    named = []
    for labels, value, se in given:
        check_range(name, rate, value)
        chosen, found = select(cells, labels, f"The fixed values of {name}")
        text = ", ".join(map(repr, labels))
        if not chosen.any() and whole is None:
            raise ModelError(
                f"{name} is fixed for {text}, but has no such value. It covers the years "
                f"{cells['year'].min()}-{cells['year'].max()}; name a year (as a number), an age "
                "class, a group or a mode."
            )
        if (figure[chosen] >= 0).any():
            raise ModelError(f"{name} is fixed twice for {text}. Keep one of the values.")
        if chosen.any():
            figure[chosen] = len(figures)
            figures.append((labels, value, se))
            named.append(found)
    if whole is not None and (figure < 0).any():
        raise ModelError(
            f"{name} has no value for {cells['year'][figure < 0].min()}. Add that year."
        )
    return figures, figure, named


def _columns(
    birds: BirdYears, formula: formulas.Formula, rows: pd.DataFrame, place: str, by_mode: bool
) -> formulas.Columns:
    frame = birds.variables(sorted(formula.variables), rows, place)
    levels = {
        name: len(column.cat.categories) for name, column in frame.select_dtypes("category").items()
    }
    for term in formula.terms:
        size = math.prod(levels.get(factor.expr, 1) for factor in term.factors)
        if min(size, len(frame)) > MOST_COEFFICIENTS or size * len(frame) > 1e8:
            raise ModelError(
                f"{place} has the term {term}, with {size:,.0f} levels over {len(frame):,} rates, "
                "which is too large. Simplify it, or read measurements with bird_covariates=."
            )
    if by_mode:
        formula = formulas.crossed(formula, "mode")
        frame["mode"] = rows["mode"].cat.remove_unused_categories()
    return formulas.columns(formula, frame)


def _basis(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same model with the predictors of some well-spread rows as its coefficients.

    This undoes the scale of covariates and, where every row has its own value, gives the identity
    matrix, so that a rate at a limit does not spoil the precision of the others.
    """
    if not matrix.size:
        return matrix, np.empty((0, 0))
    scale = np.abs(matrix).max(axis=0)
    orthogonal = np.linalg.qr(matrix / scale)[0]
    pivots = np.sort(scipy.linalg.qr(orthogonal.T, mode="r", pivoting=True)[1][: matrix.shape[1]])
    inverse = np.linalg.inv(matrix[pivots] / scale) / scale[:, None]
    basis = matrix @ inverse
    return np.where(np.abs(basis - basis.round()) < 1e-12, basis.round(), basis), inverse
