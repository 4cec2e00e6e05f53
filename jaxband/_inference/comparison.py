"""Fit a set of models to one table, and rank them."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxband._core import padding
from jaxband._data import Recoveries
from jaxband._design.bird_years import BirdYears
from jaxband._design.compiler import Compiled, compile_model
from jaxband._errors import JaxbandError, JaxbandWarning, ModelError
from jaxband._fit import workers
from jaxband._fit.engine import Engine
from jaxband._fit.result import Fit
from jaxband._fit.summary import Summary
from jaxband._io.reader import read
from jaxband._random import laplace
from jaxband._spec.family import Family


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Models ranked by AICc. Those that did not converge come last, and get no weight.

    Attributes:
        fits: The fits, in the order of `table`.
    """

    fits: tuple[Fit, ...]
    _names: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """Each model's parameters, log L, AICc, its distance from the best, weight and deviance."""
        columns = ("n_parameters", "loglik", "aicc", "deviance", "converged")
        table = pd.DataFrame({name: [getattr(fit, name) for fit in self.fits] for name in columns})
        ranked = table["aicc"].where(table["converged"])
        table.insert(0, "model", list(self._names))
        table.insert(4, "delta", ranked - ranked.min())
        likelihood = np.exp(-table["delta"] / 2)
        table.insert(5, "weight", likelihood / likelihood.sum())
        return table

    @property
    def best(self) -> Fit:
        """The fit with the lowest AICc."""
        return self.fits[0]

    def _summary(self) -> Summary:
        return Summary(f"{len(self.fits)} models, ranked by AICc", [], self.table, [])

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def compare(
    models: Iterable[Family] | Mapping[str, Family],
    data: Recoveries,
    *,
    progress: bool | None = None,
) -> Comparison:
    """Fit each model to the table, and rank them by AICc. Models of a family share one program.

    Args:
        models: Models of any families, such as `Model.combinations` makes; or a dict of them by
            name. A model that is listed twice counts once.
        data: A table from `read`, or anything that `read` takes.
        progress: Whether to show a progress bar; by default, if the work takes long.

    >>> import jaxband as jb
    >>> models = jb.Solicited.combinations(S=["~ 1", "~ time"], fr=["~ 1", "~ time"])
    >>> jb.compare(models, jb.example("pollock_mallards")).best.model.name
    'Solicited S(.) fs(time) fr(.)'
    """
    named = _named(models)
    engines = _engines(list(named), read(data))
    fits = []
    with workers.progress_bar(len(engines), "models", progress) as bar:
        threads = workers.how_many(None, workers.devices("cpu"))
        for fit in workers.in_order(laplace.fit, engines, threads):
            fits.append(fit)
            bar.update()
    fits.sort(key=lambda fit: (not fit.converged, fit.aicc))
    failed = [named[fit.model] for fit in fits if not fit.converged]
    if failed:
        warnings.warn(
            f"These models did not converge, and are not ranked: {'; '.join(failed)}.",
            JaxbandWarning,
            stacklevel=2,
        )
    return Comparison(tuple(fits), tuple(named[fit.model] for fit in fits))


def _named(models: Any) -> dict[Family, str]:
    listed = list(
        models.values()
        if isinstance(models, Mapping)
        else models
        if isinstance(models, Iterable)
        else [models]
    )
    if not listed or not all(isinstance(model, Family) for model in listed):
        raise ModelError(f"models is {listed!r}. Give a list such as [jb.Brownie(), jb.Seber()].")
    names = map(str, models) if isinstance(models, Mapping) else (model.name for model in listed)
    return dict(zip(listed, names, strict=True))


def _engines(models: list[Family], data: Recoveries) -> list[Engine]:
    """Compile every model before any is fitted, padded to the largest of its kind."""
    birds = {
        classes: BirdYears(data, classes) for classes in {model.age_classes for model in models}
    }
    compiled: list[Compiled] = []
    for model in models:
        try:
            compiled.append(compile_model(model, data, birds[model.age_classes]))
        except JaxbandError as error:
            raise type(error)(f"{model.name}: {error}") from None
    needs: dict[Any, list[padding.Sizes]] = {}
    for one in compiled:
        needs.setdefault(one.rules, []).append(padding.sizes(one.arrays))
    sizes = {rules: padding.standard(*needed) for rules, needed in needs.items()}
    return [Engine(one, sizes[one.rules]) for one in compiled]
