"""The distribution that an `Estimate` stands for, and checks on one of NumPyro's."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxband._errors import ModelError
from jaxband._spec.parameters import Estimate

RANGES = {
    "real": (-np.inf, np.inf),
    "positive": (0, np.inf),
    "probability": (0, 1),
    "correlation": (-1, 1),
}


class Law(NamedTuple):
    """A NumPyro distribution by name and `arguments`; or with no name, `arguments` is one."""

    family: str | None
    arguments: Any
    signed: bool = False  #: stretched from (0, 1) to (-1, 1)

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draws by NumPy, from the law of an `Estimate` that is no correlation."""
        first, second = self.arguments
        if self.family == "Gamma":
            return rng.gamma(first, 1 / second, n)
        return (rng.beta if self.family == "Beta" else rng.normal)(first, second, n)

    def __str__(self) -> str:
        name, values = self.family, self.arguments
        if name is None:
            name = type(values).__name__
            values = [getattr(values, key) for key in values.arg_constraints]
        shown = ", ".join(f"{float(value):.4g}" for value in values)
        return f"{name}({shown})" + (" on (-1, 1)" if self.signed else "")


def law(given: Any, kind: str, name: str) -> Law:
    """The prior for a quantity of this kind: with an Estimate's mean and SD, or as it is given."""
    if not isinstance(given, Estimate):
        return _checked(given, kind, name)
    mean, sd, (low, high) = given.value, given.se, RANGES[kind]
    if isinstance(mean, tuple) or isinstance(sd, tuple) or not sd > 0:
        raise ModelError(
            f"The prior for {name} is {given}. Give one mean and one standard deviation above 0. "
            "To hold a rate at a value, fix it in the model."
        )
    if not low < mean < high:
        raise ModelError(f"The prior for {name} is {given}. Give a mean between {low} and {high}.")
    if kind == "real":
        return Law("Normal", (mean, sd))
    if kind == "positive":
        return Law("Gamma", ((mean / sd) ** 2, mean / sd**2))
    widest = np.sqrt((mean - low) * (high - mean))
    if sd >= widest:
        raise ModelError(
            f"The prior for {name} is {given}, but no {kind} with that mean can vary so much. "
            f"Give a standard deviation under {widest:.3g}."
        )
    size, share = (widest / sd) ** 2 - 1, (mean - low) / (high - low)
    return Law("Beta", (size * share, size * (1 - share)), kind == "correlation")


def _checked(given: Any, kind: str, name: str) -> Law:
    import numpyro.distributions as dist

    if not isinstance(given, dist.Distribution) or given.shape() or given.is_discrete:
        raise ModelError(
            f"The prior for {name} is {given!r}. Give jb.Estimate(mean, sd), or a continuous "
            "NumPyro distribution of one number, such as numpyro.distributions.Beta(9, 11)."
        )
    low, high = RANGES[kind]
    least = float(getattr(given.support, "lower_bound", -np.inf))
    most = float(getattr(given.support, "upper_bound", np.inf))
    if least < low or most > high:
        raise ModelError(
            f"The prior for {name} is a {type(given).__name__} from {least:g} to {most:g}, but "
            f"{name} lies between {low} and {high}. Truncate it, or give jb.Estimate(mean, sd)."
        )
    return Law(None, jax.tree.map(lambda leaf: np.asarray(leaf, dtype=float), given))
