"""What inference asks of a fit before it begins."""

from jaxband._errors import ModelError
from jaxband._fit.result import Fit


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
