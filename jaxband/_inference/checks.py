"""What inference asks of a fit, and of outside figures, before it begins."""

from collections.abc import Mapping
from typing import Any

from jaxband._errors import ModelError
from jaxband._fit.result import Fit
from jaxband._spec.parameters import Estimate


def usable(fit: object, purpose: str, *, random: bool = True) -> Fit:
    """A converged fit, with random effects only if they are allowed."""
    if not isinstance(fit, Fit):
        raise ModelError(
            f"{purpose} needs a fit, but was given a {type(fit).__name__}. Give the result of "
            "model.fit(data), or one of a comparison's fits."
        )
    if not fit.converged:
        raise ModelError(
            f"{purpose} needs a maximum, but {fit.model.name} did not converge. Try simpler "
            "formulas."
        )
    if fit._compiled.random and not random:
        raise ModelError(
            f"{purpose} does not apply to {fit.model.name}, which has random effects. Use the "
            "model with fixed terms in their place, or draw from its posterior with `sample`."
        )
    return fit


def figure(given: Any, name: str) -> Estimate:
    """An `Estimate`, from what one is made of or from a dict of them by year."""
    if isinstance(given, Estimate):
        return given
    try:
        if not isinstance(given, Mapping):
            return Estimate(given)
        each = {year: figure(item, f"year {year}") for year, item in given.items()}
        values = {year: item.value for year, item in each.items()}
        return Estimate(values, [item.se for item in each.values()])
    except ModelError as error:
        raise ModelError(f"{name}: {error}") from None
